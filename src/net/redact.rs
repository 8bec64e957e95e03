//! Keeps the credentials in URLs out of messages and metadata.

/// A query parameter is a secret if its name ends in one of these.
const SECRET_NAME_ENDINGS: [&str; 9] =
    ["token", "signature", "sig", "credential", "password", "secret", "key", "auth", "jwt"];

/// `text` without the logins of the URLs in it, and with `***` for secrets in their queries.
pub(crate) fn redact(text: &str) -> String {
    let mut clean = String::with_capacity(text.len());
    let mut rest = text;
    while let Some(start) = rest.find("://") {
        let (before, after) = rest.split_at(start + "://".len());
        clean.push_str(before);
        let end = after.find(|c: char| c.is_whitespace() || c == '"').unwrap_or(after.len());
        let (url, beyond) = after.split_at(end);
        push_url(&mut clean, url);
        rest = beyond;
    }
    clean + rest
}

/// `url` starts after the scheme. It may hold further URLs, in its path or its query.
fn push_url(clean: &mut String, url: &str) {
    let without_logins = url.split("://").map(without_login).collect::<Vec<_>>().join("://");
    let Some((path, query)) = without_logins.split_once('?') else {
        return clean.push_str(&without_logins);
    };
    clean.push_str(path);
    for (index, parameter) in query.split('&').enumerate() {
        clean.push(if index == 0 { '?' } else { '&' });
        match parameter.split_once('=') {
            Some((name, _)) if is_secret(name) => clean.extend([name, "=***"]),
            _ => clean.push_str(parameter),
        }
    }
}

fn without_login(url: &str) -> &str {
    let authority = url.split(['/', '?', '#']).next().unwrap_or(url);
    // In `ann:pass/word@host` the slash should have been escaped, but `pass` is no port.
    let cuts_a_password = !authority.contains(['@', '['])
        && authority.split_once(':').is_some_and(|(_, port)| !port.bytes().all(|byte| byte.is_ascii_digit()));
    let at = if cuts_a_password { url.find('@') } else { authority.rfind('@') };
    at.map_or(url, |at| &url[at + 1..])
}

fn is_secret(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    SECRET_NAME_ENDINGS.iter().any(|ending| name.ends_with(ending))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removes_logins_and_signatures() {
        for (text, clean) in [
            ("https://ann:pw@host/a http://tok@host:80/b", "https://host/a http://host:80/b"),
            ("at \"https://ann:p@ss@host\": no", "at \"https://host\": no"),
            ("https://ann:p/w@host/a", "https://host/a"),
            ("https://proxy/https://ann:pw@host/a", "https://proxy/https://host/a"),
            ("https://host/a?ref=v1&X-Amz-Signature=abc", "https://host/a?ref=v1&X-Amz-Signature=***"),
        ] {
            assert_eq!(redact(text), clean);
        }
    }

    #[test]
    fn leaves_the_rest() {
        for text in
            ["ann@example.com", "https://host:8080/@scope/pkg@1.tgz?format=tar", "file:///é/a@b", "://"]
        {
            assert_eq!(redact(text), text);
        }
    }
}
