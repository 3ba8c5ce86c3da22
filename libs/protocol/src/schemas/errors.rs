//! The manual's page of error codes.

use std::fmt::Write;

use schemars::schema_for;

use crate::ErrorCode;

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
        let (status, retry) = (code.http_status(), if code.is_passing() { "yes" } else { "" });
        let meaning = variant["description"].as_str().unwrap_or_default().replace('\n', " ");
        let _ = writeln!(page, "| `{code}` | {status} | {retry} | {meaning} |");
    }
    page
}
