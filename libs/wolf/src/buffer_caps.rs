//! The kind of video buffer that a lobby must produce, which is the kind that Wolf's encoders take.
//!
//! Wolf works that out as it starts, but does not list it. It does list each app's encoding pipeline.

use holdfast_protocol::wolf::{Fault, FaultCode};

pub const IN_MAIN_MEMORY: &str = "video/x-raw";
const IN_CUDA_MEMORY: &str = "video/x-raw(memory:CUDAMemory)";

pub fn for_pipeline(pipeline: &str) -> Result<&'static str, Fault> {
    // Of the pipelines that Wolf ships for a GPU, only those that copy from main memory set this.
    if pipeline.contains("chroma-site=") {
        Ok(IN_MAIN_MEMORY)
    } else if pipeline.contains("memory:VAMemory") || pipeline.to_lowercase().contains("dmabuf") {
        // Those name the pixel formats of one GPU.
        let ask = "this Wolf takes DMABuf video: set the template's buffer_caps to the \
                   WOLF_VIDEO_BUFFER_CAPS of one of its apps' containers, and make a new session";
        Err(Fault::new(FaultCode::WolfRefused, ask))
    } else if pipeline.contains("memory:CUDAMemory") {
        Ok(IN_CUDA_MEMORY)
    } else {
        Ok(IN_MAIN_MEMORY)
    }
}
