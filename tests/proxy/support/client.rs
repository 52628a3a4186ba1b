//! An HTTP/1 client that sends exactly the bytes it is given.

use std::fmt;
use std::io;

use http::{HeaderMap, HeaderName, HeaderValue};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpStream, UnixStream};

use super::wait::within;

/// Makes each call on a connection of its own.
#[derive(Clone, Debug)]
pub struct Client {
    /// `IP:PORT` or `unix:PATH`.
    pub address: String,
}

impl Client {
    pub fn new(address: impl ToString) -> Self {
        let address = address.to_string();
        Self { address }
    }

    pub async fn try_connect(&self) -> io::Result<Connection> {
        if let Some(path) = self.address.strip_prefix("unix:") {
            return Ok(Connection::over(UnixStream::connect(path).await?));
        }
        let stream = TcpStream::connect(&self.address).await?;
        stream.set_nodelay(true)?;
        Ok(Connection::over(stream))
    }

    pub async fn connect(&self) -> Connection {
        within("a connection", self.try_connect()).await.unwrap()
    }

    pub async fn get(&self, target: &str) -> Reply {
        self.call("GET", target, &[], "").await
    }

    pub async fn post(&self, target: &str, body: impl AsRef<[u8]>) -> Reply {
        self.call("POST", target, &[], body).await
    }

    pub async fn call(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: impl AsRef<[u8]>,
    ) -> Reply {
        self.connect()
            .await
            .call(method, target, headers, body)
            .await
    }

    pub async fn raw(&self, request: impl AsRef<[u8]>) -> Reply {
        let mut connection = self.connect().await;
        connection.send(request).await;
        connection.reply().await
    }
}

/// A request's head, with `Host: localhost` unless `headers` has another.
pub fn head(method: &str, target: &str, headers: &[(&str, &str)]) -> String {
    let mut head = format!("{method} {target} HTTP/1.1\r\n");
    if !headers
        .iter()
        .any(|(name, _)| name.eq_ignore_ascii_case("host"))
    {
        head += "Host: localhost\r\n";
    }
    for (name, value) in headers {
        head += &format!("{name}: {value}\r\n");
    }
    head + "\r\n"
}

/// A whole request, with a `Content-Length` if it has a body.
pub fn request(method: &str, target: &str, headers: &[(&str, &str)], body: &[u8]) -> Vec<u8> {
    let length = body.len().to_string();
    let mut headers = headers.to_vec();
    if !body.is_empty() {
        headers.push(("Content-Length", &length));
    }
    [head(method, target, &headers).as_bytes(), body].concat()
}

/// One chunk of a chunked body; an empty one ends it.
pub fn chunk(data: &[u8]) -> Vec<u8> {
    [format!("{:x}\r\n", data.len()).as_bytes(), data, b"\r\n"].concat()
}

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}
impl<S: AsyncRead + AsyncWrite + Send + Unpin> Socket for S {}

pub struct Connection {
    pub stream: BufReader<Box<dyn Socket>>,
}

impl Connection {
    /// Halves for reading a reply while the request is still being written.
    pub fn split(self) -> (Self, Self) {
        let (reader, writer) = tokio::io::split(self.stream);
        let reader = Self::over(tokio::io::join(reader, tokio::io::sink()));
        (
            reader,
            Self::over(tokio::io::join(tokio::io::empty(), writer)),
        )
    }

    pub fn over(socket: impl Socket + 'static) -> Self {
        Self {
            stream: BufReader::new(Box::new(socket)),
        }
    }

    pub async fn call(
        &mut self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: impl AsRef<[u8]>,
    ) -> Reply {
        self.send(request(method, target, headers, body.as_ref()))
            .await;
        match method {
            "HEAD" => self.head().await,
            _ => self.reply().await,
        }
    }

    /// A failed write is no error: a server may answer and close before it has read everything.
    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        let _ = within("a write", self.stream.write_all(bytes.as_ref())).await;
    }

    /// The next reply, which may be an interim one, with its whole body.
    pub async fn reply(&mut self) -> Reply {
        let mut reply = self.head().await;
        reply.body = self.body(&reply).await.expect("the body was cut");
        reply
    }

    pub async fn head(&mut self) -> Reply {
        self.try_head().await.expect("closed with no reply")
    }

    pub async fn try_head(&mut self) -> io::Result<Reply> {
        let mut bytes = Vec::new();
        while !bytes.ends_with(b"\r\n\r\n") {
            bytes.extend(self.line().await?);
        }
        let mut fields = [httparse::EMPTY_HEADER; 512];
        let mut parsed = httparse::Response::new(&mut fields);
        parsed.parse(&bytes).expect("a malformed reply");
        let headers = parsed.headers.iter().map(|field| {
            let name = HeaderName::try_from(field.name).unwrap();
            (name, HeaderValue::from_bytes(field.value).unwrap())
        });
        Ok(Reply {
            status: parsed.code.unwrap(),
            headers: headers.collect(),
            body: Vec::new(),
        })
    }

    /// The rest of the body that `head` announced; an error if it is visibly cut.
    pub async fn body(&mut self, head: &Reply) -> io::Result<Vec<u8>> {
        let mut body = Vec::new();
        if matches!(head.status, 100..200 | 204 | 304) {
            return Ok(body);
        }
        if head.header("transfer-encoding") == Some("chunked") {
            while let Some(chunk) = self.chunk().await? {
                body.extend(chunk);
            }
        } else if let Some(length) = head.header("content-length") {
            body = self.exactly(length.parse().unwrap()).await?;
        } else {
            within("the body's end", self.stream.read_to_end(&mut body)).await?;
        }
        Ok(body)
    }

    /// The next chunk, or `None` at the body's proper end.
    pub async fn chunk(&mut self) -> io::Result<Option<Vec<u8>>> {
        let size = httparse::parse_chunk_size(&self.line().await?);
        let (_, size) = size.expect("a malformed chunk").unwrap();
        let data = self.exactly(size as usize).await?;
        assert_eq!(self.line().await?, b"\r\n");
        Ok((size > 0).then_some(data))
    }

    pub async fn exactly(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut data = vec![0; length];
        within("more bytes", self.stream.read_exact(&mut data)).await?;
        Ok(data)
    }

    /// Waits for the peer to close or reset, and returns what came before.
    pub async fn until_closed(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        let _ = within("the peer to close", self.stream.read_to_end(&mut rest)).await;
        rest
    }

    async fn line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        within(
            "a line of the reply",
            self.stream.read_until(b'\n', &mut line),
        )
        .await?;
        match line.last() {
            Some(b'\n') => Ok(line),
            _ => Err(io::ErrorKind::UnexpectedEof.into()),
        }
    }
}

pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    /// Requires this status, and that the reply is not an error of the proxy's own.
    #[track_caller]
    pub fn assert_status(&self, status: u16) -> &Self {
        let seen = (self.status, self.header("swirls-proxy-error"));
        assert_eq!(seen, (status, None), "{self:?}");
        self
    }

    /// Requires an error of the proxy's own, in the shape that the SDK types. Returns its message.
    #[track_caller]
    pub fn assert_error(&self, status: u16, code: &str) -> String {
        let seen = (self.status, self.header("swirls-proxy-error"));
        assert_eq!(seen, (status, Some(code)), "{self:?}");
        let body = self.json();
        let message = body["json"]["message"].as_str().unwrap_or_default();
        let mut error = serde_json::json!({ "defined": false, "code": code, "status": status, "message": message });
        if code == "GRANT_ENDED" {
            error["data"] =
                serde_json::json!({ "reason": body["json"]["data"]["reason"].as_str().unwrap() });
        }
        assert_eq!(body, serde_json::json!({ "json": error }));
        assert!(!message.is_empty());
        message.to_owned()
    }

    /// Requires the upstream's usual answer, and returns whom it saw.
    #[track_caller]
    pub fn subject(&self) -> String {
        let body = self.assert_status(200).json();
        body["json"]["subject"].as_str().unwrap().to_owned()
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let body = String::from_utf8_lossy(&self.body[..self.body.len().min(2000)]);
        write!(f, "{} {:?} {body}", self.status, self.headers)
    }
}
