//! The credentials for a server, and keeping them out of messages.

use std::time::Duration;

use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderName, HeaderValue};

/// A part of a credential that is shorter than this would be found in a message by chance.
const SHORTEST_SECRET: usize = 4;

/// How to talk to a server. It does not implement `Debug`, so that no credential can be printed by accident.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Access {
    pub instance: String,
    pub token: Option<String>,
    /// More headers for every request, each with its name and its value.
    pub headers: Vec<(String, String)>,
    /// The certificate of the authority that signed the server's, as PEM. Without it, the system's
    /// authorities are used.
    pub authority: Option<Vec<u8>>,
    /// A certificate and its key, as PEM.
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
    /// How long one request may take, apart from the time for its bytes.
    pub timeout: Duration,
}

impl Access {
    /// Returns the token and the other headers as they are sent.
    pub(super) fn all_headers(&self) -> Result<HeaderMap, String> {
        let sensitive = |text: &str| {
            let mut value = HeaderValue::from_str(text).ok().filter(|_| text.is_ascii())?;
            value.set_sensitive(true);
            Some(value)
        };
        let mut all = HeaderMap::new();
        for (name, value) in &self.headers {
            // The name is not shown, since a mistyped option may have put the value there.
            let name = HeaderName::try_from(name).map_err(|_| "the name of a header is malformed")?;
            let value = sensitive(value).ok_or("the value of a header is not one line of ASCII")?;
            all.try_append(name, value).map_err(|_| "there are too many headers")?;
        }
        if let Some(token) = &self.token {
            let value = sensitive(&format!("Bearer {token}")).ok_or("the token is not one line of ASCII")?;
            if all.insert(AUTHORIZATION, value).is_some() {
                return Err("both a token and an authorization header are given".into());
            }
        }
        Ok(all)
    }

    /// Lists what a server might quote of the credentials, the longest first.
    pub(super) fn secrets(&self) -> Vec<String> {
        let values = self.headers.iter().map(|(_, value)| &value[..]);
        let without_scheme = values.clone().filter_map(|value| Some(value.split_once(' ')?.1));
        let of_headers = values.chain(without_scheme).filter(|secret| secret.len() >= SHORTEST_SECRET);
        let mut all = Vec::from_iter(of_headers.chain(self.token.as_deref()).map(String::from));
        all.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
        all
    }
}
