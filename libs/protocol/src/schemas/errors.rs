//! The manual's page of error codes.

use std::fmt::Write;

use schemars::schema_for;

use crate::ErrorCode;

const INPUT_RULES: &str = "
## Unknown input

A route under `/api/v1` ignores nothing. A query parameter or a body's field that is unknown, repeated or of the wrong type gets
`invalid_request`, and the message names it. A route that takes no body accepts an empty one, `{}` and `null`. Unknown headers,
unknown fields of a link's frames, and the dialects' unknown input are passed over.

## What is not text

Half a surrogate pair, as when an emoji is cut, and bytes that are not UTF-8 become U+FFFD. That holds for requests, the dialects,
the command line, and the answers of agents, tools and the resume gate. The exceptions:

| Where | What happens |
|---|---|
| an event's `data` | It is stored and delivered as sent, half pairs included. The Rust client reads those with `Data::parse_lossy`. Bytes that are not UTF-8 cannot be delivered as sent, and get `invalid_json`. |
| a WebSocket text frame | It must be UTF-8, or the connection is closed. |
| a name or an id | One with a control character, such as NUL, is refused. Other text may have NUL. |
";

pub fn error_codes() -> String {
    let mut page = String::from(
        "# Error codes\n\n<!-- Written by `./dev schemas` from libs/protocol/src/error.rs. -->\n\n\
         A refusal is `{\"error\":{\"code\":…,\"message\":…}}` over HTTP, and an `error` frame on a link. Go by the code: the\n\
         message is for people. Later releases may add codes. A task's own codes are under [Tasks](tasks.md#the-queue).\n\n\
         | Code | Status | Retry | Meaning |\n|---|---|---|---|\n",
    );
    let schema = schema_for!(ErrorCode).to_value();
    let variants = schema["oneOf"].as_array().into_iter().flatten();
    for (code, variant) in ErrorCode::ALL.iter().zip(variants).filter(|(code, _)| **code != ErrorCode::Other)
    {
        let (status, retry) = (code.http_status(), if code.is_retryable() { "yes" } else { "" });
        let meaning = variant["description"].as_str().unwrap_or_default().replace('\n', " ");
        let _ = writeln!(page, "| `{code}` | {status} | {retry} | {meaning} |");
    }
    page + INPUT_RULES
}
