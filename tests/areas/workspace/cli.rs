//! `exec`, `shell`, `cp`, `logs` and `preview`.

use holdfast_tests::{Engine, Stack, Workspace};

use super::start;

/// `$S` is the session.
async fn script(stack: &Stack, work: &Workspace, text: &str) -> String {
    stack.script(&format!("export S={}\n{text}", work.session)).await
}

#[tokio::test]
async fn exec_and_logs_pass_streams_signals_and_exit_codes() {
    let (stack, work) = start(&Engine::Process, "", "command = ['sh', '-c', 'seq 3; sleep 600']").await;
    let printed = script(
        &stack,
        &work,
        r#"
        holdfast exec $S sh -c 'echo out; echo err >&2; exit 7' 2>errors; echo code $? $(cat errors)
        A=b holdfast exec -e A -e C=d -w / $S -- sh -c 'echo $A $C $PWD'
        echo unread | holdfast exec $S cat
        head -c 5000000 /dev/urandom >noise; holdfast exec -i $S cat <noise | cmp - noise && echo whole
        holdfast exec $S no-such; echo code $?
        holdfast exec --timeout 100ms $S sleep 600; echo code $?
        holdfast exec ses_00000000000000000000000000000000 true 2>/dev/null; echo code $?
        holdfast exec $S sh -c 'trap "exit 9" TERM; echo ready; sleep 600 & wait' >ready &
        until [ -s ready ]; do sleep 0.05; done; kill $!; wait $!; echo code $?
        C=$(holdfast exec -d $S sh -c 'echo began; sleep 600')
        holdfast ps $S | grep -c "$C *running"
        until [ "$(holdfast logs $S $C)" ]; do sleep 0.05; done; holdfast kill $S $C; holdfast logs -f $S $C
        holdfast logs -n 2 $S
        holdfast preview $S 3000 | grep -c '^http://3000-.*localhost.*holdfast_ticket='
        holdfast preview $S --revoke $(holdfast preview $S --json | cut -d'"' -f4); holdfast preview $S --json
        printf hunter2 | holdfast secrets set $S KEY; holdfast secrets list $S; holdfast exec $S printenv KEY
        T=$(KEY=other holdfast sessions create --sandbox work --secret KEY --metadata team=a)
        holdfast sessions list --metadata team=a | grep -c ses_; holdfast exec $T printenv KEY
    "#,
    );
    let expected = "out\ncode 7 err\nb d /\nwhole\nholdfast: there is no program \"no-such\"\ncode 127\n\
        holdfast: the command was killed at its timeout\ncode 124\ncode 125\ncode 9\n1\nbegan\n2\n3\n1\nKEY\nhunter2\n1\nother\n";
    assert_eq!(printed.await, expected);
}

#[tokio::test]
async fn cp_follows_dockers_rules_for_files_and_folders() {
    let (stack, work) = start(&Engine::Process, "", "").await;
    let printed = script(
        &stack,
        &work,
        r#"set -e
        mkdir -p app/sub back; echo one >app/run; chmod 755 app/run; ln -s run app/link
        holdfast cp app $S:new; holdfast cp app $S:new; holdfast cp app/. $S:; holdfast cp app/run $S:sub; holdfast cp app/run $S:renamed
        tar -C app -c run | holdfast cp - $S:untarred
        holdfast exec $S find . ! -type d -printf '%p %y %m\n' | sort
        holdfast cp $S:new/app back; holdfast cp $S:new/app/. back/contents; holdfast cp $S:renamed back; holdfast cp $S:link back/followed
        diff -r --no-dereference app back/app; diff -r app back/contents; test -x back/renamed; cat back/followed
        holdfast cp $S:untarred - | tar -t
        holdfast cp $S:none . || echo code $?
        holdfast cp none $S: || echo code $?
    "#,
    );
    let expected = "./link l 777\n./new/app/link l 777\n./new/app/run f 755\n./new/link l 777\n./new/run f 755\n./renamed f 755\n\
        ./run f 755\n./sub/run f 755\n./untarred/run f 755\none\nrun\n\
        holdfast: not_found: \"none\": No such file or directory (os error 2)\ncode 5\n\
        holdfast: cannot read none: No such file or directory (os error 2)\ncode 1\n";
    assert_eq!(printed.await, expected);
}

#[tokio::test]
async fn at_a_terminal_a_shell_can_be_left_and_joined_again_and_cp_shows_progress() {
    let (stack, work) = start(&Engine::Process, "", "").await;
    let drive = concat!("python3 ", env!("CARGO_MANIFEST_DIR"), "/areas/workspace/at_a_terminal.py");
    assert_eq!(script(&stack, &work, drive).await, "all as expected\n");
}
