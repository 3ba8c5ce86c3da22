use std::time::Duration;

use reqwest::Response;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpListener,
};

use super::*;

/// Asks a server that reads one request, sends `answer` and hangs up.
async fn ask(builder: ClientBuilder, answer: &'static str) -> Result<Response, Error> {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/secret", listener.local_addr().unwrap());
    tokio::spawn(async move {
        let mut lines = BufReader::new(listener.accept().await.unwrap().0).lines();
        while lines.next_line().await.unwrap().is_some_and(|line| !line.is_empty()) {}
        lines.get_mut().write_all(answer.as_bytes()).await.unwrap();
    });
    Ok(builder.build().unwrap().get(url).send().await?)
}

async fn body(answer: &'static str, max_bytes: usize) -> Result<Vec<u8>, Error> {
    read_body(ask(plaintext(), answer).await?, max_bytes).await
}

#[tokio::test]
async fn a_redirect_is_an_answer_and_is_not_followed() {
    let redirect = "HTTP/1.1 307 Moved\r\nlocation: /elsewhere\r\ncontent-length: 0\r\n\r\n";
    for builder in [proxied().no_proxy(), pooled(), unpooled(), plaintext()] {
        assert_eq!(ask(builder.tls_certs_only([]), redirect).await.unwrap().status(), 307);
    }
}

#[tokio::test]
async fn a_body_may_reach_its_bound_and_not_pass_it() {
    let four = "HTTP/1.1 200 OK\r\ncontent-length: 4\r\n\r\nfour";
    assert_eq!(body(four, 4).await.unwrap(), b"four");
    assert_eq!(body(four, 3).await, Err(Error::TooLong { max_bytes: 3 }));
}

#[tokio::test]
async fn failures_are_told_apart_and_never_quote_the_url() {
    let cut_short = "HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\nfour";
    assert!(matches!(body("", 9).await, Err(Error::Unreachable(why)) if !why.contains("secret")));
    assert!(matches!(body("SSH-2.0\r\n\r\n", 9).await, Err(Error::Malformed(_))));
    assert!(matches!(body(cut_short, 9).await, Err(Error::Interrupted(_))));

    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = plaintext().timeout(Duration::from_millis(10)).build().unwrap();
    let late = client.get(format!("http://{}", silent.local_addr().unwrap())).send().await;
    assert_eq!(Error::from(late.unwrap_err()), Error::Timeout);
}

#[test]
fn bad_json_is_not_quoted() {
    let why = parse_json::<u8>(br#""secret""#).unwrap_err().to_string();
    assert_eq!(why, "JSON of another shape, at column 8");
}
