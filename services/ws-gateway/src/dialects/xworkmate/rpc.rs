//! JSON-RPC envelopes. Each says everything twice, as the bridge's do, for older apps.

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use holdfast_protocol::{ErrorCode, frame::parse_object, json::replace_lone_surrogates};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::failure::Failure;

const PARSE_ERROR: i32 = -32700;
pub const BAD_REQUEST: i32 = -32600;
pub const UNKNOWN_METHOD: i32 = -32601;
pub const BAD_PARAMS: i32 = -32602;
pub const UNAUTHORIZED: i32 = -32001;
const EXECUTION: i32 = -32002;
pub const ORIGIN_REFUSED: i32 = -32003;

#[derive(Deserialize)]
pub struct Call {
    #[serde(default)]
    pub id: Value,
    pub method: String,
    #[serde(default)]
    pub params: Value,
}

impl Call {
    pub fn parse(text: &str) -> Result<Self, RpcError> {
        parse_object(&replace_lone_surrogates(text))
            .map_err(|refusal| RpcError::new(PARSE_ERROR, refusal.message))
    }
}

pub struct RpcError {
    code: i32,
    message: String,
    data: Option<Value>,
}

impl RpcError {
    pub fn new(code: i32, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), data: None }
    }

    pub fn envelope(&self, id: &Value) -> Value {
        let error = json!({ "code": self.code, "message": self.message, "data": self.data });
        json!({ "jsonrpc": "2.0", "id": id, "error": error, "type": "res", "ok": false })
    }
}

impl From<Failure> for RpcError {
    fn from(Failure(refusal): Failure) -> Self {
        let bad_params = |name| Self::new(BAD_PARAMS, format!("{name}: {}", refusal.message));
        let data = match refusal.code {
            ErrorCode::EmptyPrompt => return bad_params("OPENCLAW_TASK_PROMPT_REQUIRED"),
            ErrorCode::TooLarge => return bad_params("OPENCLAW_TASK_PROMPT_TOO_LARGE"),
            ErrorCode::UnknownAgent => return bad_params("GATEWAY_PROVIDER_REQUIRED"),
            ErrorCode::QueueFull => json!({ "code": "OPENCLAW_GATEWAY_BUSY", "reason": "queue_full" }),
            code => json!({ "code": code.as_str().to_uppercase() }),
        };
        Self { code: EXECUTION, message: refusal.message, data: Some(data) }
    }
}

impl From<holdfast_store::Error> for RpcError {
    fn from(error: holdfast_store::Error) -> Self {
        Failure::from(error).into()
    }
}

/// For an error that comes before there is a call to answer.
impl IntoResponse for RpcError {
    fn into_response(self) -> Response {
        let status = match self.code {
            UNAUTHORIZED => StatusCode::UNAUTHORIZED,
            ORIGIN_REFUSED => StatusCode::FORBIDDEN,
            EXECUTION => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::BAD_REQUEST,
        };
        (status, Json(self.envelope(&Value::Null))).into_response()
    }
}

pub fn result(id: &Value, result: &Value) -> Value {
    json!({ "jsonrpc": "2.0", "id": id, "result": result, "type": "res", "ok": true, "payload": result })
}

pub fn notification(method: &str, params: &Value) -> Value {
    json!({ "jsonrpc": "2.0", "method": method, "params": params, "type": "event", "event": method, "payload": params })
}
