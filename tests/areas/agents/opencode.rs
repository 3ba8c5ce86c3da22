//! What only the real OpenCode is tried on.

mod long {
    use holdfast_tests::{
        Answer, Api, Engine, Signal, Stack, Workspace, agents::RealAgent, signal, text, until,
    };
    use serde_json::json;

    use crate::agents::{Job, QUICK, start};

    const PIXEL: &str =
        "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mP8z8BQDwAEhQGAhKmMIQAAAABJRU5ErkJggg==";

    async fn a_question_outlives_a_memory_snapshot_and_every_process(agent: RealAgent) {
        let engine = Engine::container();
        let (model, settings) = agent.settings(&engine, QUICK, "idle_after = '1s'\nnetwork = 'none'").await;
        let mut stack = Stack::start_for_containers(&settings).await;
        let work = Workspace::create(&stack.user("ann").await).await;
        let (tool, arguments) = agent.shell("echo ran >>runs");
        model.script("may I").call_tool(tool, arguments).say("Done.").finish();
        let job = Job::new(&work, "may I").await;
        job.input().await;
        assert_eq!(work.is("paused").await["method"], "memory");

        let all = stack.all_pids();
        stack.up.signal(Signal::KILL);
        all.iter().for_each(|&pid| signal(pid, Signal::KILL));
        until("all to end", async || !all.iter().copied().any(holdfast_tests::is_alive)).await;
        stack.start_again().await;

        let job = Job { work: Workspace { api: stack.user("ann").await, ..work }, ..job };
        assert_eq!(job.work.state().await["status"], "paused");
        job.choose("allow_once").await;
        assert_eq!(job.ends("completed").await["output"], "Done.");
        assert_eq!(job.work.get("files/runs").await.ok(), "ran\n");
    }

    #[tokio::test]
    async fn a_containers_question_over_http_outlives_everything() {
        a_question_outlives_a_memory_snapshot_and_every_process(RealAgent::OpenCodeHttp).await;
    }

    #[tokio::test]
    async fn a_containers_question_over_acp_outlives_everything() {
        a_question_outlives_a_memory_snapshot_and_every_process(RealAgent::OpenCodeAcp).await;
    }

    async fn a_prompt_has_files_a_model_and_a_mode(agent: RealAgent) {
        let (model, settings) = agent.settings(&Engine::Process, QUICK, "").await;
        let (_stack, work) = start(&settings).await;
        let script = model.script("look at these");
        script.say("Seen.").finish();
        let files = json!([
            { "name": "pixel.png", "media_type": "image/png", "data": PIXEL },
            { "name": "notes.md", "media_type": "text/markdown", "data": "bXkgbm90ZXM=" },
        ]);
        let job = Job::with(
            &work,
            json!({ "prompt": "look at these", "files": files, "model": "scripted/other", "mode": "plan" }),
        )
        .await;
        job.ends("completed").await;
        let request = script.requests().remove(0);
        let seen = request["messages"].to_string();
        assert!(
            seen.contains("my notes")
                && seen.contains("data:image/png")
                && seen.to_lowercase().contains("plan mode"),
            "{seen}"
        );
        assert_eq!(
            (&request["model"], &job.turn().await["files"]),
            (&json!("other"), &json!(["pixel.png", "notes.md"]))
        );

        let unknown = Job::with(&work, json!({ "prompt": "again", "model": "scripted/absent" }))
            .await
            .ends("failed")
            .await;
        assert!(text(&unknown["message"]).contains("absent"), "{unknown}");
    }

    #[tokio::test]
    async fn a_prompt_over_http_has_files_a_model_and_a_mode() {
        a_prompt_has_files_a_model_and_a_mode(RealAgent::OpenCodeHttp).await;
    }

    #[tokio::test]
    async fn a_prompt_over_acp_has_files_a_model_and_a_mode() {
        a_prompt_has_files_a_model_and_a_mode(RealAgent::OpenCodeAcp).await;
    }

    #[tokio::test]
    async fn questions_a_plan_an_edit_and_a_turn_through_the_proxy_are_in_the_conversation() {
        let (model, settings) =
            RealAgent::OpenCodeHttp.settings(&Engine::Process, QUICK, "idle_after = '1s'").await;
        let (_stack, work) = start(&settings).await;
        let question = |text: &str| json!({ "question": text, "header": text, "options": [{ "label": "Red", "description": "Warm" }] });
        let script = model.script("paint it");
        script
            .call_tool("question", json!({ "questions": [question("Walls?"), question("Door?")] }))
            .call_tool(
                "todowrite",
                json!({ "todos": [{ "content": "Paint", "status": "in_progress", "priority": "high" }] }),
            )
            .say("Writing.")
            .call_tool("write", json!({ "filePath": "colour", "content": "red\n" }))
            .say("Painted.")
            .finish();
        let job = Job::new(&work, "paint it").await;
        assert_eq!(job.choose("choice").await["title"], "Walls?");
        job.answer(&job.input().await, json!({ "text": "Teal" })).await.ok();
        job.ends("completed").await;
        let told = script.requests()[1]["messages"].as_array().unwrap().last().unwrap().to_string();
        assert!(told.contains("Red") && told.contains("Teal"), "{told}");
        let turn = job.turn().await;
        assert_eq!(turn["plan"], json!([{ "text": "Paint", "status": "in_progress" }]));
        assert!(
            text(&turn["tools"][2]["files"][0]["diff"]).contains("+red")
                && turn["tools"][2]["text_offset"] == 8,
            "{turn}"
        );

        let post = async |path: &str, body| {
            Answer::to(
                Api::http()
                    .post(format!("{}/proxy/{}/agent/{path}", work.api.url, work.session))
                    .bearer_auth(&work.api.token)
                    .json(&body),
            )
            .await
            .ok()
        };
        model.script("by hand").say("By hand.").finish();
        let conversation = text(&post("session", json!({ "title": "mine" })).await["id"]);
        post(
            &format!("session/{conversation}/message"),
            json!({ "parts": [{ "type": "text", "text": "by hand" }] }),
        )
        .await;
        work.is("paused").await;
        let turns = work.get("turns").await.ok()["turns"].take();
        assert_eq!(
            [&turns[0]["prompt"], &turns[0]["output"], &turns[1]["prompt"]],
            ["by hand", "By hand.", "paint it"]
        );
        assert_eq!(
            (work.events("turn.recorded", 1).await.len(), &work.state().await["status"]),
            (1, &json!("paused"))
        );
    }
}
