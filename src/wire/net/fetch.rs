//! One request to an outside service, bounded in time and size.

use std::borrow::Cow;
use std::time::{Duration, SystemTime};

use encoding_rs::{Encoding, UTF_8};
use http::StatusCode;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, DATE, RETRY_AFTER};
use mime::Mime;
use tokio::time::Instant;
use url::form_urlencoded;
use zeroize::Zeroizing;

use super::NetError;
use crate::base::json::Json;
use crate::base::secret::{self, Secret};
use crate::base::{clock, text};

pub const MAX_REPLY_BYTES: usize = 256 * 1024;
const MAX_RETRY_AFTER: Duration = Duration::from_secs(300);
/// More of a server's explanation than is ever shown.
const MAX_EXPLANATION_CHARS: usize = 4096;

/// Where the token endpoint and the providers put an error's code and its description.
const EXPLANATION_FIELDS: &[&str] = &[
    "error",
    "error.message",
    "error_code",
    "errorCode",
    "errors.0.code",
    "error_description",
    "errorSummary",
    "msg",
    "message",
    "errors.0.message",
    "errors.0.long_message",
];

pub struct Reply {
    pub status: StatusCode,
    pub retry_after: Option<Duration>,
    /// The server's clock.
    pub date: Option<SystemTime>,
    /// Empty if it is compressed.
    pub body: Secret,
    compression: Option<String>,
    content_type: Option<Mime>,
}

pub async fn fetch(request: reqwest::RequestBuilder, deadline: Instant) -> Result<Reply, NetError> {
    read_reply(request.send(), deadline).await
}

pub async fn read_reply(
    response: impl Future<Output = reqwest::Result<reqwest::Response>>,
    deadline: Instant,
) -> Result<Reply, NetError> {
    let read = async {
        let mut response = response.await?;
        let mut body = Zeroizing::new(Vec::new());
        while let Some(piece) = response.chunk().await? {
            if body.len() + piece.len() > MAX_REPLY_BYTES {
                return Err(NetError::too_large(MAX_REPLY_BYTES));
            }
            body.extend(piece);
        }
        let header = |name| response.headers().get(name)?.to_str().ok();
        let content_type = header(CONTENT_TYPE).and_then(|label| label.parse::<Mime>().ok());
        let compression = header(CONTENT_ENCODING)
            .filter(|name| !name.is_empty() && !name.eq_ignore_ascii_case("identity"));
        let body = match compression {
            Some(_) => Cow::default(),
            None => {
                charset(content_type.as_ref())
                    .unwrap_or(UTF_8)
                    .decode(&body)
                    .0
            }
        };
        Ok(Reply {
            status: response.status(),
            retry_after: header(RETRY_AFTER).and_then(parse_retry_after),
            date: header(DATE).and_then(|date| httpdate::parse_http_date(date).ok()),
            body: Secret::new(body),
            compression: compression.map(text::printable),
            content_type,
        })
    };
    if deadline <= Instant::now() {
        return Err(NetError::timed_out(false));
    }
    tokio::time::timeout_at(deadline, read)
        .await
        .unwrap_or_else(|_| Err(NetError::timed_out(true)))
}

fn charset(content_type: Option<&Mime>) -> Option<&'static Encoding> {
    Encoding::for_label(content_type?.get_param(mime::CHARSET)?.as_str().as_bytes())
}

impl Reply {
    /// Under any label, since JSON is what was asked for, and a bucket serves keys as plain bytes.
    pub fn json(&self) -> Option<Json<'_>> {
        Json::parse(self.body.expose())
    }

    /// Some servers answer with a form, as OAuth's drafts had it.
    fn form(&self) -> Option<form_urlencoded::Parse<'_>> {
        let is_form = self.content_type.as_ref()?.subtype() == mime::WWW_FORM_URLENCODED;
        is_form.then(|| form_urlencoded::parse(self.body.expose().trim().as_bytes()))
    }

    pub fn has_fields(&self) -> bool {
        self.json().is_some_and(Json::is_object) || self.form().is_some()
    }

    /// The text at a dotted path in JSON, or under that name in a form.
    pub fn text(&self, path: &str) -> Option<Cow<'_, str>> {
        match self.form() {
            Some(form) => Some(form.filter(|(name, _)| name == path).last()?.1),
            None => self.json()?.find(path)?.text(),
        }
    }

    /// A number, in quotes or not.
    pub fn number(&self, path: &str) -> Option<f64> {
        let text = self
            .text(path)
            .or_else(|| self.json()?.find(path)?.scalar())?;
        text.trim().parse().ok()
    }

    /// Why none of the body could be read, if so. It reads as the end of "Its reply is …".
    pub fn unreadable(&self) -> Option<String> {
        let encoding = self.compression.as_ref()?;
        Some(format!(
            "encoded as {encoding}, which the proxy does not ask for or read"
        ))
    }

    /// What a body with no fields is instead, in the same form.
    pub fn describe_body(&self) -> String {
        self.unreadable().unwrap_or_else(|| {
            let label = self.content_type.as_ref().map_or("missing", Mime::as_ref);
            format!(
                "not a JSON object (its Content-Type is {})",
                text::printable(label)
            )
        })
    }

    /// The status and the server's own explanation, less the `secrets` that it was sent.
    pub fn summary(&self, secrets: &[&Secret]) -> String {
        let mut said: Vec<_> = (EXPLANATION_FIELDS.iter())
            .filter_map(|field| self.text(field))
            .collect();
        said.dedup();
        let said: String = said
            .join(": ")
            .chars()
            .take(MAX_EXPLANATION_CHARS)
            .collect();
        match (
            text::printable(&secret::redact(&said, secrets)),
            self.unreadable(),
        ) {
            (_, Some(why)) => format!("{} ({why})", self.status),
            (said, None) if said.is_empty() => self.status.to_string(),
            (said, None) => format!("{} ({said})", self.status),
        }
    }
}

fn parse_retry_after(value: &str) -> Option<Duration> {
    let wait = match value.trim().parse::<f64>() {
        Ok(seconds) if seconds >= 0.0 => {
            Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
        }
        _ => httpdate::parse_http_date(value.trim())
            .ok()?
            .duration_since(clock::wall())
            .ok()?,
    };
    Some(wait.min(MAX_RETRY_AFTER))
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Reply {
        pub fn granting(body: impl ToString) -> Self {
            Self {
                status: StatusCode::OK,
                retry_after: None,
                date: None,
                body: Secret::new(body.to_string()),
                compression: None,
                content_type: None,
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn retry_after_is_seconds_or_a_date_and_at_most_five_minutes() {
        let seconds = |value: &str| parse_retry_after(value).map(|wait| wait.as_secs_f64().ceil());
        let in_a_minute = httpdate::fmt_http_date(clock::wall() + Duration::from_secs(60));
        assert_eq!(seconds(&in_a_minute), Some(60.0));
        assert_eq!(seconds(" 7 "), Some(7.0));
        assert_eq!(seconds("99999999999999999999999"), Some(300.0));
        for useless in ["-1", "NaN", "soon", "Thu, 01 Jan 1970 00:00:00 GMT"] {
            assert_eq!(seconds(useless), None);
        }
    }

    #[test]
    fn no_retry_after_is_longer_than_the_cap() {
        let value =
            r"-?[0-9]{1,30}(\.[0-9]+)?(e[0-9]{1,3})?|Fri, 31 Dec [0-9]{4} 23:59:59 GMT|\PC{0,30}";
        crate::base::testing::check(value, |value: String| {
            assert!(parse_retry_after(&value) <= Some(MAX_RETRY_AFTER));
        });
    }
}
