//! The files of a workspace.

use std::{fs, io};

use futures_util::{StreamExt, stream};
use holdfast_client::protocol::file::FileChange;
use holdfast_tests::{Answer, Engine, Workspace, text, until, within};
use reqwest::{Body, Method};
use serde_json::{Value, json};

use super::start;

async fn names(work: &Workspace, query: &str) -> (Vec<String>, Value) {
    let mut page = work.get(&format!("files{query}")).await.ok();
    (
        page["entries"].as_array().unwrap().iter().map(|entry| text(&entry["name"])).collect(),
        page["next"].take(),
    )
}

fn tar_of(entries: &[(&str, tar::EntryType, &str)]) -> Vec<u8> {
    let mut archive = tar::Builder::new(Vec::new());
    for &(path, kind, content) in entries {
        // By hand, since the crate refuses to write a path that leads out.
        let mut header = tar::Header::new_gnu();
        header.as_old_mut().name[..path.len()].copy_from_slice(path.as_bytes());
        header.set_entry_type(kind);
        header.set_mode(0o4755);
        let content =
            if kind.is_file() { content } else { header.set_link_name(content).map(|()| "").unwrap() };
        header.set_size(content.len() as u64);
        header.set_cksum();
        archive.append(&header, content.as_bytes()).unwrap();
    }
    archive.into_inner().unwrap()
}

async fn unpack(work: &Workspace, into: &str, tar: Vec<u8>) -> Answer {
    Answer::to(work.request(Method::PUT, &format!("workspace/tar?path={into}")).body(tar)).await
}

#[tokio::test]
async fn files_are_written_read_listed_moved_packed_and_removed_and_each_call_wakes() {
    let (_stack, work) = start(&Engine::Process, "", "methods = ['filesystem']").await;
    let bytes = Vec::from_iter(0..=255);
    let written = work.write("a/b%20%23%C3%A9%25.bin?mode=750", bytes.clone()).await.ok();
    assert_eq!(
        [&written["name"], &written["size"], &written["mode"]],
        [&json!("b #é%.bin"), &json!(256), &json!("750")]
    );
    work.ask("pause").await;
    let read = async |range: &str| {
        work.request(Method::GET, "files/a/b%20%23%C3%A9%25.bin").header("range", range).send().await.unwrap()
    };
    let whole = read("").await;
    assert_eq!(
        [&whole.headers()["content-disposition"], &whole.headers()["x-content-type-options"]],
        ["attachment", "nosniff"]
    );
    assert_eq!(whole.bytes().await.unwrap(), bytes);
    assert_eq!(work.state().await["cause"], "files");
    let part = read("bytes=250-").await;
    assert_eq!(
        (part.status().as_u16(), part.headers()["content-range"].to_str().unwrap()),
        (206, "bytes 250-255/256")
    );
    assert_eq!(
        (part.bytes().await.unwrap().to_vec(), read("bytes=256-").await.status().as_u16()),
        (bytes[250..].to_vec(), 416)
    );

    work.post("workspace/move", json!({ "from": "a/b #é%.bin", "to": "c/run" })).await.ok();
    assert_eq!(work.write("c/run", "echo ran").await.ok()["mode"], "750");
    work.post("workspace/folders", json!({ "path": "c/empty/deep" })).await.ok();
    work.sh("ln -s run c/link; mkfifo c/fifo").await;
    work.write("c/link", "echo through").await.ok();
    assert_eq!(work.get("workspace/stat?path=c/link").await.ok()["target"], "run");
    assert_eq!(names(&work, "/").await, (vec!["a".into(), "c".into()], Value::Null));
    assert_eq!(
        names(&work, "?path=c&limit=2&after=empty").await,
        (vec!["fifo".into(), "link".into()], json!("link"))
    );
    assert_eq!(names(&work, "/c").await.0.len(), 4);

    let tar = work.request(Method::GET, "workspace/tar?path=c").send().await.unwrap().bytes().await.unwrap();
    unpack(&work, "copy/of", tar.into()).await.ok();
    assert_eq!(
        work.sh("cd copy/of; ./link; find . -printf '%p %y\n' | sort").await,
        "through\n. d\n./empty d\n./empty/deep d\n./link l\n./run f\n"
    );

    for (refused, expected) in [
        (work.get("files/none").await, (404, "not_found")),
        (work.delete("files/none").await, (404, "not_found")),
        (work.get("files/c/fifo").await, (409, "file_conflict")),
        (work.write("c", "").await, (409, "file_conflict")),
        (work.write("c/run/below", "").await, (409, "file_conflict")),
        (work.post("workspace/move", json!({ "from": "", "to": "x" })).await, (400, "invalid_request")),
        (unpack(&work, "bad", vec![b'x'; 1024]).await, (400, "invalid_request")),
    ] {
        assert_eq!(refused.refusal(), expected, "{refused:?}");
    }
    work.delete("files/c").await.ok();
    assert_eq!(names(&work, "").await.0, ["a", "bad", "copy"]);
}

#[tokio::test]
async fn no_path_link_or_archive_leads_out_of_the_workspace() {
    use tar::EntryType::{Link, Regular, Symlink};

    let (stack, work) = start(&Engine::Process, "", "").await;
    let outside = stack.scratch("outside");
    fs::create_dir(&outside).unwrap();
    fs::write(outside.join("private"), "untouched").unwrap();
    let shown = outside.to_str().unwrap();
    work.sh(&format!("ln -s {shown} out; ln -s {shown}/private file; ln -s .. up; echo >own")).await;

    let absolute = format!("{shown}/private").replace('/', "%2F");
    for path in ["out/private", "file", "up/record.json", "..%2Frecord.json", &absolute] {
        for refused in [work.get(&format!("files/{path}")).await, work.write(path, "changed").await] {
            assert_eq!(refused.refusal(), (403, "forbidden"), "{path}");
            assert!(path == absolute || !refused.body.to_string().contains(shown), "{refused:?}");
        }
    }
    for refused in [
        work.delete("files/out/private").await,
        work.write("out/new/deep", "").await,
        work.get("files?path=out").await,
        work.get("workspace/stat?path=out/private").await,
        work.get("workspace/tar?path=up").await,
        work.get("workspace/watch?path=out").await,
        work.post("workspace/folders", json!({ "path": "out/new" })).await,
        work.post("workspace/move", json!({ "from": "out/private", "to": "mine" })).await,
        work.post("workspace/move", json!({ "from": "own", "to": "out/private" })).await,
        unpack(&work, "out", tar_of(&[("private", Regular, "changed")])).await,
        unpack(&work, "", tar_of(&[("../escaped", Regular, "")])).await,
        unpack(&work, "", tar_of(&[("new", Symlink, shown), ("new/private", Regular, "changed")])).await,
        unpack(&work, "", tar_of(&[("hard", Link, "out/private")])).await,
    ] {
        assert_eq!(refused.refusal(), (403, "forbidden"), "{refused:?}");
    }
    unpack(&work, "", tar_of(&[("file", Regular, "in place of the link")])).await.ok();
    assert_eq!(work.get("workspace/stat?path=file").await.ok()["mode"], "755");
    let tar = work.request(Method::GET, "workspace/tar").send().await.unwrap().text().await.unwrap();
    assert!(tar.contains("in place of the link") && !tar.contains("untouched"));
    work.delete("files/out").await.ok();
    assert_eq!(
        (fs::read_to_string(outside.join("private")).unwrap(), outside.read_dir().unwrap().count()),
        ("untouched".into(), 1)
    );
}

#[tokio::test]
async fn an_upload_that_is_cut_or_too_large_leaves_the_old_file_and_nothing_else() {
    let (stack, work) = start(&Engine::Process, "sandboxes.max_upload_size = '1MiB'", "").await;
    work.write("note", "old").await.ok();
    let (other, count) = (work.via(1), "ls -A | wc -l");
    for kills_gateway in [false, true] {
        let unfinished = Body::wrap_stream(stream::iter([io::Result::Ok("new")]).chain(stream::pending()));
        let upload = tokio::spawn(work.request(Method::PUT, "files/note").body(unfinished).send());
        until("the upload to begin", async || other.sh(count).await == "2\n").await;
        assert_eq!(
            (other.get("files/note").await.ok(), names(&other, "").await.0),
            (json!("old"), vec!["note".into()])
        );
        if kills_gateway {
            stack.crash("ws-gateway", 0).await
        } else {
            upload.abort()
        }
        until("its draft to go", async || other.sh(count).await == "1\n").await;
    }
    let one_too_many = stream::iter([vec![0; 1 << 20], vec![0]].map(io::Result::Ok));
    assert_eq!(work.write("note", Body::wrap_stream(one_too_many)).await.refusal(), (413, "too_large"));
    assert_eq!(work.get("files/note").await.ok(), "old");
}

#[tokio::test]
async fn a_watch_reports_changes_below_its_folder_keeps_nothing_awake_and_goes_on_after_a_sleep() {
    let (stack, work) = start(&Engine::Process, "", "idle_after = '1s'\nmethods = ['filesystem']").await;
    let (client, session) = (stack.client(&work.api, 0), work.session.parse().unwrap());
    let hold = work.start(json!({ "run": "sleep 600" })).await;
    client.create_folder(session, "src").await.unwrap();
    let mut watch = client.watch_files(session, "src");
    let mut sees = async |wanted: FileChange| loop {
        let change = within(&format!("{wanted:?}"), watch.next()).await.unwrap();
        assert!(
            !format!("{change:?}").contains("elsewhere") && !format!("{change:?}").contains("upload"),
            "{change:?}"
        );
        if change == wanted {
            return;
        }
    };
    sees(FileChange::Ready).await;
    client.write_file(session, "elsewhere", "").await.unwrap();
    client.write_file(session, "./src/new/a?#", "").await.unwrap();
    sees(FileChange::Created { path: "src/new/a?#".into() }).await;
    work.sh("echo more >>'src/new/a?#'").await;
    sees(FileChange::Modified { path: "src/new/a?#".into() }).await;
    assert!(client.delete_file(session, "src/../..").await.is_err());

    work.post(&format!("commands/{hold}/signal"), json!({ "signal": "KILL" })).await.ok();
    work.is("paused").await;
    work.start(json!({ "run": "sleep 600" })).await;
    sees(FileChange::Ready).await;
    client.delete_file(session, "src/new").await.unwrap();
    sees(FileChange::Deleted { path: "src/new".into() }).await;
}

mod long {
    use holdfast_tests::processes_of;

    use super::*;

    fn peak_bytes(pid: u32) -> u64 {
        procfs::process::Process::new(pid as i32).unwrap().status().unwrap().vmhwm.unwrap() << 10
    }

    #[tokio::test]
    async fn a_gibibyte_streams_into_and_out_of_a_container_in_flat_memory() {
        let engine = Engine::container();
        let (stack, work) = start(&engine, "", "").await;
        work.write("small", "").await.ok();
        let pids = [stack.pids("ws-gateway")[0], processes_of(&work.session)[0]];
        let before = pids.map(peak_bytes);

        let (client, session) = (stack.client(&work.api, 0), work.session.parse().unwrap());
        let content = || {
            Body::wrap_stream(stream::iter((0..1024).map(|block| io::Result::Ok(vec![block as u8; 1 << 20]))))
        };
        assert_eq!(client.upload_file(session, "big/file", None, content).await.unwrap().size, 1 << 30);
        let (mut file, mut at) = (client.download_file(session, "big/file").await.unwrap(), 0);
        while let Some(chunk) = file.chunk().await.unwrap() {
            assert_eq!(
                [chunk[0], chunk[chunk.len() - 1]],
                [at, at + chunk.len() - 1].map(|offset| (offset >> 20) as u8)
            );
            at += chunk.len();
        }
        let (mut tar, mut packed) = (client.download_tar(session, "big").await.unwrap(), 0);
        while let Some(chunk) = tar.chunk().await.unwrap() {
            packed += chunk.len();
        }
        assert_eq!((at, packed), (1 << 30, (1 << 30) + 3 * 512));
        for (pid, before) in pids.into_iter().zip(before) {
            println!("{pid} grew from {before} to {} bytes", peak_bytes(pid));
            assert!(peak_bytes(pid) < before + (32 << 20));
        }
    }
}
