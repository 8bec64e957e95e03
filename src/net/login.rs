//! Credentials as the values of headers.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use http::HeaderValue;
use percent_encoding::percent_decode_str;
use url::Url;

/// Makes a header value that `Debug` does not show. Returns `None` if the text holds a control character.
pub(crate) fn secret_header(value: impl AsRef<[u8]>) -> Option<HeaderValue> {
    let mut value = HeaderValue::from_bytes(value.as_ref()).ok()?;
    value.set_sensitive(true);
    Some(value)
}

/// Makes the header value of basic authentication from `<user>:<password>`.
pub(crate) fn basic(login: impl AsRef<[u8]>) -> Option<HeaderValue> {
    secret_header(format!("Basic {}", BASE64.encode(login)))
}

/// Takes the user and the password out of a URL, and gives them as an `Authorization` header.
pub(crate) fn take_login(url: &mut Url) -> Option<HeaderValue> {
    if url.username().is_empty() && url.password().is_none() {
        return None;
    }
    let login = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    // These fail only for URLs that can have no login.
    _ = url.set_username("");
    _ = url.set_password(None);
    basic(percent_decode_str(&login).collect::<Vec<u8>>())
}
