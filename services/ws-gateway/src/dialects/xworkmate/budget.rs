//! The app works out how long to poll from a task's class, so we must give it the class that we go by.

use holdfast_protocol::task::Budget;
use serde_json::Value;

const RENDERING: [&str; 9] = [
    "ffmpeg",
    "remotion",
    "hyperframes",
    "image generation",
    "视频",
    "渲染",
    "多章节",
    "生成图片",
    "图片生成",
];
const FILES: [&str; 13] =
    ["pdf", "docx", "ppt", "markdown", ".md", "png", "jpg", "jpeg", "mp4", "文件", "文档", "报告", "图片"];

pub fn choose(params: &Value, prompt: &str) -> Budget {
    let prompt = prompt.to_lowercase();
    let mentions = |words: &[&str]| words.iter().any(|word| prompt.contains(word));
    match params["metadata"]["taskLoadClass"].as_str().or(params["taskLoadClass"].as_str()) {
        Some("short_task") => Budget::Short,
        Some("long_task") => Budget::Medium,
        Some("complex_chain_task" | "complex_long_chain_task") => Budget::Long,
        _ if mentions(&RENDERING) => Budget::Long,
        _ if mentions(&FILES) || params["attachments"].as_array().is_some_and(|all| all.len() >= 2) => {
            Budget::Medium
        }
        _ => Budget::Short,
    }
}

pub const fn class(budget: Budget) -> &'static str {
    match budget {
        Budget::Short => "short_task",
        Budget::Medium => "long_task",
        Budget::Long => "complex_chain_task",
    }
}
