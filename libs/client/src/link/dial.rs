//! One connection, from the handshake to its `hello`.

use std::time::Duration;

use futures_util::StreamExt;
use holdfast_protocol::frame::{Hello, ServerFrame};
use reqwest::header::AUTHORIZATION;
use tokio::net::TcpStream;
use tokio_tungstenite::{
    MaybeTlsStream, WebSocketStream, connect_async_with_config,
    tungstenite::{self, Message, client::IntoClientRequest, protocol::WebSocketConfig},
};
use url::Url;

use crate::{Client, Error};

pub type Socket = WebSocketStream<MaybeTlsStream<TcpStream>>;

const TIMEOUT: Duration = Duration::from_secs(10);

pub async fn dial(client: &Client, url: &Url) -> Result<(Socket, Hello), Error> {
    let attempt = tokio::time::timeout(TIMEOUT, handshake(client, url)).await;
    attempt.unwrap_or_else(|late| Err(Error::unreachable(url, &late)))
}

pub async fn open_socket(client: &Client, url: &Url) -> Result<Socket, Error> {
    let address = url.as_str().replacen("http", "ws", 1);
    let mut request = address.into_client_request().map_err(|error| Error::Unusable(error.to_string()))?;
    request.headers_mut().insert(AUTHORIZATION, client.authorization()?);

    let config = WebSocketConfig::default().read_buffer_size(16 << 10);
    match connect_async_with_config(request, Some(config), true).await {
        Ok((socket, _)) => Ok(socket),
        Err(tungstenite::Error::Http(answer)) => {
            Err(Error::from_answer(answer.status().as_u16(), answer.body().as_deref().unwrap_or_default()))
        }
        Err(error) => Err(Error::unreachable(url, &error)),
    }
}

async fn handshake(client: &Client, url: &Url) -> Result<(Socket, Hello), Error> {
    let mut socket = open_socket(client, url).await?;
    while let Some(message) = socket.next().await {
        if let Message::Text(text) = message.map_err(|error| Error::unreachable(url, &error))? {
            return match ServerFrame::parse(&text) {
                Ok(Some(ServerFrame::Hello(hello))) => Ok((socket, hello)),
                _ => Err(Error::Unusable("the server's first frame was not a hello".into())),
            };
        }
    }
    Err(Error::Unreachable("the gateway hung up before its hello".into()))
}
