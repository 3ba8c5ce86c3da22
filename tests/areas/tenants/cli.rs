//! `tenants`, `usage` and `webhooks`, and with them the Rust client.

use holdfast_tests::{Engine, Stack};

#[tokio::test]
async fn an_operator_sets_up_bills_and_erases_a_tenant() {
    let stack = Stack::start(1, &Engine::Process.workspace("", "")).await;
    let printed = stack.script(
        r#"
        holdfast tenants set acme --limit sessions=1 --limit links=9 --templates work >/dev/null
        holdfast tenants set acme --limit links=none --user-limit tasks=2 | awk '/^(sessions|links|tasks)/ { $1 = $1; print }'
        printf hunter2 | holdfast tenants set-secret acme KEY
        KEY=$(holdfast tenants create-key acme --name backend)
        holdfast tenants keys acme | grep -c backend
        HOLDFAST_TOKEN=$KEY holdfast webhooks create http://127.0.0.1:1/ 'sandbox.*' | cut -c1-6

        BEA=$(HOLDFAST_TOKEN=$KEY holdfast token bea)
        S=$(HOLDFAST_TOKEN=$BEA holdfast sessions create --sandbox work)
        holdfast exec $S printenv KEY
        HOLDFAST_TOKEN=$BEA holdfast sessions create
        holdfast sessions list --sandbox-status running | grep -c $S
        holdfast usage acme --by user,template --csv | cut -d, -f1,2

        W=$(holdfast webhooks --tenant acme --json | cut -d'"' -f4)
        until holdfast webhooks deliveries $W | grep -q 'sandbox.starting.*pending.*refused'; do sleep 0.1; done
        holdfast webhooks disable $W | grep -c requested
        holdfast tenants suspend acne
        holdfast tenants suspend acme | grep -c suspended
        holdfast tenants erase acme --yes | cut -d' ' -f2-
        holdfast tenants | grep -c acme; holdfast usage | grep -c ^acme
    "#,
    );
    let expected = "sessions 0 1 -\ntasks 0 - 2\nlinks 0 - -\n1\nwhsec_\nhunter2\n\
        holdfast: quota_exceeded: the tenant is at its limit `limits.sessions` of 1; delete a session\n1\n\
        \"user\",\"template\"\n\"bea\",\"work\"\n1\nholdfast: not_found: no such tenant, or it is not yours\n1\nis done\n0\n1\n";
    assert_eq!(printed.await, expected);
}
