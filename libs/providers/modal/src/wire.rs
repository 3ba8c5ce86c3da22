//! The fields that we use of the messages that we use, as the `modal` package 1.7.1 numbers them.
//!
//! Messages that have the same shape share a type.

use std::collections::BTreeMap;

use prost::Message;

macro_rules! messages {
    ($($(#[$doc:meta])* $Name:ident { $($field:ident: $Type:ty = ($($encoding:tt)+),)+ })+) => {$(
        $(#[$doc])*
        #[derive(Clone, PartialEq, Message)]
        pub struct $Name {
            $(#[prost($($encoding)+)] pub $field: $Type,)+
        }
    )+};
}

pub const CREATE_IF_MISSING: i32 = 1;
pub const ANONYMOUS_OWNED_BY_APP: i32 = 4;
pub const OVERRIDE_NAME: i32 = 2;
pub const OPEN_NETWORK: i32 = 1;
pub const KEEP_FOR_EVER: i64 = -1;

pub const UNFINISHED: i32 = 0;
pub const SUCCESS: i32 = 1;
pub const TIMEOUT: i32 = 4;

messages! {
    /// Any message whose first field is an id.
    Id {
        id: String = (string, tag = "1"),
    }
    /// An id, and for how many seconds Modal may wait before it answers.
    Poll {
        id: String = (string, tag = "1"),
        timeout: f32 = (float, tag = "2"),
    }
    GenericResult {
        status: i32 = (int32, tag = "1"),
        exception: String = (string, tag = "2"),
        exitcode: i32 = (int32, tag = "3"),
    }
    /// Any response whose first field is a result.
    PollResult {
        result: Option<GenericResult> = (message, optional, tag = "1"),
    }
    AppGetOrCreate {
        app_name: String = (string, tag = "1"),
        environment_name: String = (string, tag = "2"),
        object_creation_type: i32 = (int32, tag = "3"),
    }
    SecretGetOrCreate {
        environment_name: String = (string, tag = "3"),
        object_creation_type: i32 = (int32, tag = "4"),
        env_dict: BTreeMap<String, String> = (btree_map = "string, string", tag = "5"),
        app_id: String = (string, tag = "6"),
    }
    MountPutFile {
        sha256_hex: String = (string, tag = "2"),
        data: Option<Vec<u8>> = (bytes = "vec", optional, tag = "3"),
    }
    MountFileState {
        exists: bool = (bool, tag = "2"),
    }
    MountGetOrCreate {
        object_creation_type: i32 = (int32, tag = "4"),
        files: Vec<MountFile> = (message, repeated, tag = "5"),
        app_id: String = (string, tag = "6"),
    }
    MountFile {
        filename: String = (string, tag = "1"),
        sha256_hex: String = (string, tag = "3"),
        mode: u32 = (uint32, tag = "5"),
    }
    SandboxCreate {
        app_id: String = (string, tag = "1"),
        definition: Option<Sandbox> = (message, optional, tag = "2"),
        environment_name: String = (string, tag = "3"),
    }
    SandboxCreateV2 {
        app_id: String = (string, tag = "1"),
        definition: Option<Sandbox> = (message, optional, tag = "2"),
        secret_sources: Vec<Id> = (message, repeated, tag = "6"),
    }
    Sandbox {
        entrypoint_args: Vec<String> = (string, repeated, tag = "1"),
        mount_ids: Vec<String> = (string, repeated, tag = "2"),
        image_id: String = (string, tag = "3"),
        secret_ids: Vec<String> = (string, repeated, tag = "4"),
        resources: Option<Resources> = (message, optional, tag = "5"),
        timeout_secs: u32 = (uint32, tag = "7"),
        open_ports: Option<PortSpecs> = (message, optional, tag = "20"),
        network_access: Option<NetworkAccess> = (message, optional, tag = "22"),
        enable_snapshot: bool = (bool, tag = "24"),
        name: String = (string, tag = "30"),
    }
    NetworkAccess {
        network_access_type: i32 = (int32, tag = "1"),
    }
    Resources {
        memory_mb: u32 = (uint32, tag = "2"),
        milli_cpu: u32 = (uint32, tag = "3"),
        memory_mb_max: u32 = (uint32, tag = "5"),
        milli_cpu_max: u32 = (uint32, tag = "7"),
    }
    PortSpecs {
        ports: Vec<PortSpec> = (message, repeated, tag = "1"),
    }
    PortSpec {
        port: u32 = (uint32, tag = "1"),
    }
    SandboxRestore {
        snapshot_id: String = (string, tag = "1"),
        sandbox_name_override: String = (string, tag = "2"),
        sandbox_name_override_type: i32 = (int32, tag = "3"),
    }
    SandboxGetFromName {
        sandbox_name: String = (string, tag = "1"),
        environment_name: String = (string, tag = "2"),
        app_name: String = (string, tag = "3"),
    }
    SandboxGetByName {
        name: String = (string, tag = "1"),
        app_name: String = (string, tag = "2"),
        environment_name: String = (string, tag = "3"),
    }
    NamedSandbox {
        entry: Option<SandboxEntry> = (message, optional, tag = "1"),
    }
    SandboxEntry {
        sandbox: Option<SandboxInfo> = (message, optional, tag = "1"),
    }
    SandboxGetTaskId {
        sandbox_id: String = (string, tag = "1"),
        timeout: f32 = (float, tag = "2"),
        wait_until_ready: bool = (bool, tag = "3"),
    }
    Task {
        task_id: String = (string, tag = "1"),
        task_result: Option<GenericResult> = (message, optional, tag = "2"),
    }
    Tunnels {
        result: Option<GenericResult> = (message, optional, tag = "1"),
        tunnels: Vec<Tunnel> = (message, repeated, tag = "2"),
    }
    Tunnel {
        host: String = (string, tag = "1"),
        port: u32 = (uint32, tag = "2"),
        container_port: u32 = (uint32, tag = "5"),
    }
    SandboxList {
        app_id: String = (string, tag = "1"),
        before_timestamp: f64 = (double, tag = "2"),
        environment_name: String = (string, tag = "3"),
    }
    Sandboxes {
        sandboxes: Vec<SandboxInfo> = (message, repeated, tag = "1"),
    }
    SandboxInfo {
        id: String = (string, tag = "1"),
        created_at: f64 = (double, tag = "3"),
        name: String = (string, tag = "7"),
    }
    RouterAccess {
        jwt: String = (string, tag = "1"),
        url: String = (string, tag = "2"),
    }
    TaskSnapshotFilesystem {
        task_id: String = (string, tag = "1"),
        snapshot_id: String = (string, tag = "2"),
        ttl_seconds: i64 = (int64, tag = "3"),
    }
    TaskSnapshotMemory {
        task_id: String = (string, tag = "1"),
        idempotency_key: String = (string, tag = "2"),
    }
    /// The details of a gRPC status.
    RpcStatus {
        details: Vec<Any> = (message, repeated, tag = "3"),
    }
    Any {
        type_url: String = (string, tag = "1"),
        value: Vec<u8> = (bytes = "vec", tag = "2"),
    }
    RpcRetryPolicy {
        retry_after_secs: f32 = (float, tag = "1"),
    }
}
