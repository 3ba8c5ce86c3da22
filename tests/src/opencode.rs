use std::{fmt::Write, net::Ipv4Addr};

use crate::peers::opencode::{IMAGE_CHANGES, IMAGE_PORT, environment, image_archive, process_command};
use holdfast_doubles::model::Model;

use crate::Engine;

const IMAGE: &str = "localhost/holdfast-opencode:latest";

impl Engine {
    /// Returns the image's name, unless the engine has no images.
    pub fn import_opencode(&self) -> Option<&'static str> {
        if let Self::Process = self {
            return None;
        }
        self.run(
            &[&["import"], &IMAGE_CHANGES[..], &[image_archive().unwrap().to_str().unwrap(), IMAGE]].concat(),
        );
        Some(IMAGE)
    }

    /// A scripted model, and settings with the template `opencode`, in which the real OpenCode talks to it.
    pub async fn opencode(&self, top: &str, template: &str) -> (Model, String) {
        let (listen, host, runs) = match self {
            Self::Process => {
                (Ipv4Addr::LOCALHOST, "127.0.0.1", format!("command = {:?}", process_command().unwrap()))
            }
            Self::Docker(_) | Self::Container(_) => {
                self.import_opencode();
                // Podman runs only in a network of our own, so "everywhere" is its bridge and loopback.
                (
                    Ipv4Addr::UNSPECIFIED,
                    "host.containers.internal",
                    format!("provider = 'container'\nimage = '{IMAGE}'\ncpus = 2.0"),
                )
            }
        };
        let model = Model::start((listen, 0).into()).await.unwrap();
        let mut settings = format!(
            "{top}\n{}\n[sandboxes.templates.opencode]\n{runs}\n{template}\n",
            self.provider_settings()
        );
        writeln!(settings, "agent = 'opencode'\nports.agent = {IMAGE_PORT}").unwrap();
        for (name, value) in environment(&format!("http://{host}:{}/v1", model.address.port())) {
            writeln!(settings, "env.{name} = {value:?}").unwrap();
        }
        (model, settings)
    }
}
