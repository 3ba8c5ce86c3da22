//! All that it takes to make a lobby, and to make it again.

use holdfast_machines::lobby::lobby_name;
use holdfast_protocol::{Name, SessionId, lobby::Pin};
use holdfast_settings::LobbyTemplate;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::buffer_caps;

/// It has no `Debug`: besides the PIN, the runner's environment may hold secrets.
#[derive(Clone, Serialize, Deserialize)]
pub struct Recipe {
    pub pin: Option<Pin>,
    pub state_folder: String,
    name: String,
    profile: String,
    icon: Option<String>,
    multi_user: bool,
    video: Value,
    /// Whether the `buffer_caps` in `video` only stand in for those of the host.
    #[serde(default)]
    pub(crate) takes_hosts_buffer_caps: bool,
    audio_channels: u32,
    runner: Value,
}

/// What Wolf lists of a lobby that is to be adopted.
#[derive(Deserialize)]
pub struct Existing {
    pub id: Name,
    pub multi_user: bool,
    pin_required: bool,
    name: String,
    started_by_profile_id: String,
    icon_png_path: Option<String>,
    runner: Value,
}

impl Recipe {
    pub fn new(session: SessionId, name: &str, template: &LobbyTemplate, pin: Option<Pin>) -> Self {
        let env = Vec::from_iter(template.env.iter().map(|(key, value)| format!("{key}={}", value.expose())));
        let runner = match &template.run_cmd {
            Some(command) => json!({ "type": "process", "run_cmd": command }),
            None => json!({
                "type": "docker",
                "name": name,
                "image": template.image,
                "env": env,
                "mounts": template.mounts,
                "devices": template.devices,
                "ports": template.ports,
                "base_create_json": template.base_create_json,
            }),
        };
        Self {
            pin,
            state_folder: format!("{}/{session}", template.state_folder),
            name: lobby_name(name, session),
            profile: template.profile.clone(),
            icon: template.icon.clone(),
            // Otherwise the keepalive would fill it.
            multi_user: true,
            video: json!({
                "width": template.width,
                "height": template.height,
                "refresh_rate": template.fps,
                "wayland_render_node": template.render_node,
                "runner_render_node": template.runner_render_node.as_ref().unwrap_or(&template.render_node),
                "video_producer_buffer_caps": template.buffer_caps.as_deref().unwrap_or(buffer_caps::IN_MAIN_MEMORY),
            }),
            takes_hosts_buffer_caps: template.buffer_caps.is_none(),
            audio_channels: template.audio_channels.get(),
            runner,
        }
    }

    /// Four digits, which is what Wolf's own screens can take.
    pub fn draw_pin() -> Option<Pin> {
        format!("{:04}", rand::random_range(0..10_000)).try_into().ok()
    }

    /// Takes over what Wolf lists, and keeps the template's values for the rest.
    pub fn adopt(&mut self, session: SessionId, existing: Existing) {
        self.name = lobby_name(&existing.name, session);
        (self.profile, self.icon) = (existing.started_by_profile_id, existing.icon_png_path);
        (self.multi_user, self.runner) = (existing.multi_user, existing.runner);
        self.pin.take_if(|_| !existing.pin_required);
    }

    pub fn request(&self) -> Value {
        json!({
            "profile_id": self.profile,
            "name": self.name,
            "icon_png_path": self.icon,
            "multi_user": self.multi_user,
            "stop_when_everyone_leaves": false,
            // An open lobby has null here. An empty list would count as a PIN.
            "pin": self.pin.as_ref().map(Pin::digits),
            "client_settings": null,
            "runner_state_folder": self.state_folder,
            "video_settings": self.video,
            "audio_settings": { "channel_count": self.audio_channels },
            "runner": self.runner,
        })
    }
}
