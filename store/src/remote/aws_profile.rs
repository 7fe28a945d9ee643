//! Reads the user's profile for AWS, and runs the program that gives its keys.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;
use std::{env, fs};

use ini::{Ini, ParseOption};
use jiff::Timestamp;
use object_store::CredentialProvider;
use object_store::aws::AwsCredential;
use serde::Deserialize;
use tokio::sync::Mutex;

use super::Fault;

/// A profile with one of these settings gets its keys by a login or from a role, which the program `aws` knows how to do.
const LOGINS: [&str; 3] = ["role_arn", "sso_session", "sso_start_url"];
/// Keys are renewed this long before they expire.
const MARGIN: Duration = Duration::from_secs(60);

/// The section of `~/.aws/credentials` and of `~/.aws/config` that `AWS_PROFILE` names.
pub(super) struct Profile {
    name: String,
    sections: Vec<ini::Properties>,
    pub(super) is_chosen: bool,
}

impl Profile {
    pub(super) fn read() -> Result<Self, String> {
        let chosen = env::var("AWS_PROFILE").ok().filter(|name| !name.is_empty());
        let (name, mut sections) = (chosen.as_deref().unwrap_or("default"), Vec::new());
        for (variable, usual) in
            [("AWS_SHARED_CREDENTIALS_FILE", "credentials"), ("AWS_CONFIG_FILE", "config")]
        {
            let file = env::var_os(variable)
                .map(PathBuf::from)
                .or_else(|| Some(env::home_dir()?.join(".aws").join(usual)));
            let Some(file) = file.filter(|file| file.is_file()) else { continue };
            let all = fs::read(&file).ok().and_then(|text| parse_profiles(&String::from_utf8_lossy(&text)));
            let all = all.ok_or_else(|| format!("{} is unreadable or malformed", file.display()))?;
            let is_meant = |title: &str| {
                title == name || shlex::split(title).is_some_and(|words| words == ["profile", name])
            };
            sections.extend(
                all.into_iter()
                    .filter(|(title, _)| title.as_deref().is_some_and(is_meant))
                    .map(|(_, section)| section),
            );
        }
        Ok(Self { name: name.into(), sections, is_chosen: chosen.is_some() })
    }

    pub(super) fn get(&self, key: &str) -> Option<String> {
        self.as_written(key).map(|value| value.trim_matches(['"', '\'']).into())
    }

    fn as_written(&self, key: &str) -> Option<&str> {
        let mut settings = self.sections.iter().flat_map(ini::Properties::iter);
        settings.find(|(name, _)| name.eq_ignore_ascii_case(key)).map(|(_, value)| value)
    }

    /// Returns the program that gives the profile's keys, unless it has them written out.
    pub(super) fn key_program(&self) -> Result<Option<KeyProgram>, String> {
        let arguments = if LOGINS.iter().any(|key| self.get(key).is_some()) {
            let export =
                ["aws", "configure", "export-credentials", "--format", "process", "--profile", &self.name];
            Some(export.map(String::from).into())
        } else if let Some(line) =
            self.as_written("credential_process").filter(|_| self.get("aws_access_key_id").is_none())
        {
            shlex::split(line)
        } else {
            return Ok(None);
        };
        match arguments.as_deref() {
            Some([program, arguments @ ..]) => Ok(Some(KeyProgram {
                program: program.clone(),
                arguments: arguments.into(),
                keys: Mutex::default(),
            })),
            _ => Err(format!(
                "the credential_process of the profile {} is empty, or its quotes do not match",
                self.name
            )),
        }
    }
}

/// The tools of AWS pass over whatever follows the title of a section.
fn parse_profiles(text: &str) -> Option<Ini> {
    let lines = text.lines().map(|line| match line.rfind(']') {
        Some(end) if line.trim_start().starts_with('[') => &line[..=end],
        _ => line,
    });
    let options = ParseOption { enabled_quote: false, enabled_escape: false, ..ParseOption::default() };
    Ini::load_from_str_opt(&Vec::from_iter(lines).join("\n"), options).ok()
}

/// A `credential_process`. It runs at the first request, and again whenever its keys are about to expire.
#[derive(Debug)]
pub(super) struct KeyProgram {
    program: String,
    arguments: Vec<String>,
    keys: Mutex<Option<Keys>>,
}

#[derive(Clone, Debug)]
struct Keys {
    credential: Arc<AwsCredential>,
    expiry: Option<Timestamp>,
}

/// What such a program prints.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Answer {
    access_key_id: String,
    secret_access_key: String,
    session_token: Option<String>,
    expiration: Option<String>,
}

#[async_trait::async_trait]
impl CredentialProvider for KeyProgram {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let mut keys = self.keys.lock().await;
        let is_valid = |keys: &&Keys| keys.expiry.is_none_or(|expiry| Timestamp::now() + MARGIN < expiry);
        if let Some(valid) = keys.as_ref().filter(is_valid) {
            return Ok(valid.credential.clone());
        }
        let mut command = Command::new(&self.program);
        command.args(&self.arguments).stdin(Stdio::null());
        let new = run(command).await.map_err(|why| {
            Fault::from(format!("{}, which is to give the keys for AWS, {why}", self.program))
        })?;
        Ok(keys.insert(new).credential.clone())
    }
}

/// The error completes a sentence about the program. It never quotes the standard output, which may hold keys.
async fn run(mut command: Command) -> Result<Keys, String> {
    let (sender, ended) = tokio::sync::oneshot::channel();
    let cannot_run = |error: &dyn std::fmt::Display| format!("cannot be run: {error}");
    std::thread::Builder::new()
        .spawn(move || sender.send(command.output()))
        .map_err(|error| cannot_run(&error))?;
    let output = ended.await.map_err(|error| cannot_run(&error))?.map_err(|error| cannot_run(&error))?;
    if !output.status.success() {
        return Err(format!(
            "has failed ({}): {}",
            output.status,
            String::from_utf8_lossy(&output.stderr).trim()
        ));
    }
    let malformed = || "has not printed them in the form of a credential_process".to_owned();
    let Answer { access_key_id: key_id, secret_access_key: secret_key, session_token: token, expiration } =
        serde_json::from_slice(&output.stdout).map_err(|_| malformed())?;
    if ![&key_id, &secret_key]
        .into_iter()
        .chain(&token)
        .all(|text| text.bytes().all(|byte| byte.is_ascii_graphic()))
    {
        return Err(malformed());
    }
    let expiry = expiration.map(|time| time.parse()).transpose().map_err(|_| malformed())?;
    Ok(Keys { credential: Arc::new(AwsCredential { key_id, secret_key, token }), expiry })
}
