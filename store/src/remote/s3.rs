//! Connects to a bucket of S3 or of one of its kind, with the credentials that the tools of AWS would use.

use std::sync::{Arc, OnceLock};
use std::{env, fs};

use object_store::ObjectStore;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};
use percent_encoding::percent_decode_str;
use reqwest::Url;

use super::aws_profile::Profile;
use super::objects::Client;
use super::web::{Connector, Service, is_name, no_retries};
use super::{Access, Fault};

/// The parts of `s3://BUCKET/PREFIX?endpoint=URL&region=NAME&anonymous`.
#[derive(Default)]
pub(super) struct Bucket {
    name: String,
    pub(super) prefix: String,
    endpoint: Option<String>,
    region: Option<String>,
    pub(super) is_anonymous: bool,
}

impl Bucket {
    pub(super) fn parse(url: &str) -> Result<Self, String> {
        let url = Url::parse(url).map_err(|error| format!("it is malformed: {error}"))?;
        let name = Some(url.authority()).filter(|name| is_name(name));
        let mut bucket = Self {
            name: name.ok_or("only the name of a bucket may follow s3://")?.into(),
            prefix: percent_decode_str(url.path().trim_matches('/')).decode_utf8_lossy().into(),
            ..Self::default()
        };
        for (name, value) in url.query_pairs() {
            match (&*name, &*value) {
                ("endpoint", _) => bucket.endpoint = Some(value.into()),
                ("region", _) => bucket.region = Some(value.into()),
                ("anonymous", "" | "true") => bucket.is_anonymous = true,
                _ => return Err("only endpoint=URL, region=NAME and anonymous may follow the ?".into()),
            }
        }
        Ok(bucket)
    }

    /// The address outranks the variables `AWS_…`, and those outrank the profile.
    pub(super) fn open(&self, access: &Access) -> Result<Client, String> {
        let (mut builder, profile) = (AmazonS3Builder::from_env(), Profile::read()?);
        let exported = |key| builder.get_config_value(&key).filter(|value| !value.is_empty());
        let endpoint = self.endpoint.clone().or(exported(Key::S3Endpoint)).or(exported(Key::Endpoint));
        let endpoint =
            endpoint.or(profile.get("endpoint_url")).map(|url| checked_endpoint(&url)).transpose()?;
        let region = self.region.clone().or(exported(Key::Region)).or(profile.get("region"));
        let keys = [Key::AccessKeyId, Key::SecretAccessKey, Key::Token];
        let (credentials, program) = match exported(Key::AccessKeyId) {
            Some(_) => (keys.map(exported), None),
            None => (keys.map(|key| profile.get(key.as_ref())), profile.key_program()?),
        };
        if !region.as_deref().is_none_or(is_name) {
            return Err("its region is malformed".into());
        } else if !credentials.iter().flatten().all(|text| text.bytes().all(|byte| byte.is_ascii_graphic())) {
            return Err("the credentials for AWS are not one word of ASCII each".into());
        }
        // Without any of these, the machine's own metadata service is asked.
        let roles = [
            Key::WebIdentityTokenFile,
            Key::ContainerCredentialsRelativeUri,
            Key::ContainerCredentialsFullUri,
        ];
        let has_credentials = credentials[0].is_some()
            || program.is_some()
            || roles.into_iter().any(|key| exported(key).is_some());
        let may_ask_machine =
            !env::var("AWS_EC2_METADATA_DISABLED").is_ok_and(|value| value.eq_ignore_ascii_case("true"));
        if !(self.is_anonymous || has_credentials || may_ask_machine && !profile.is_chosen) {
            return Err(
                "no keys for AWS are set; export them, name a profile that has some, or add ?anonymous"
                    .into(),
            );
        }

        let uses_tls = endpoint.as_ref().is_none_or(|url| url.starts_with("https:"));
        let bundle = env::var_os("AWS_CA_BUNDLE").or(profile.get("ca_bundle").map(Into::into));
        let bundle = bundle.filter(|file| uses_tls && access.authority.is_none() && !file.is_empty());
        let read = |file| {
            fs::read(&file).map_err(|error| format!("the authorities in {file:?} cannot be read: {error}"))
        };
        let authority = bundle.map(read).transpose()?.or(access.authority.clone());
        let own = Access { authority, ..Access::default() };
        let settings = [(Key::S3Endpoint, endpoint), (Key::Region, region)];
        for (key, value) in keys.into_iter().zip(credentials).chain(settings) {
            builder = value.into_iter().fold(builder, |builder, value| builder.with_config(key, value));
        }
        if let Some(program) = program {
            builder = builder.with_credentials(Arc::new(program));
        }
        let builder = builder.with_bucket_name(&self.name).with_skip_signature(self.is_anonymous);
        following_region(builder.with_retry(no_retries()), own, uses_tls)
    }
}

/// Returns a client that signs for the region of `builder`, until the bucket names another.
fn following_region(builder: AmazonS3Builder, access: Access, uses_tls: bool) -> Result<Client, String> {
    let build = move |builder: AmazonS3Builder, region| -> Result<Arc<dyn ObjectStore>, String> {
        let connector = Connector::new(&access, uses_tls, Service::Bucket { region })?;
        Ok(Arc::new(builder.with_http_connector(connector).build().map_err(|error| Fault::from(error).text)?))
    };
    let region = Arc::new(OnceLock::new());
    let (first, moved) = (build(builder.clone(), Some(region.clone()))?, OnceLock::new());
    Ok(Box::new(move || {
        let in_own_region = |region: &String| {
            moved.get_or_init(|| build(builder.clone().with_region(region), None).ok()).clone()
        };
        region.get().and_then(in_own_region).unwrap_or_else(|| first.clone())
    }))
}

fn checked_endpoint(text: &str) -> Result<String, String> {
    let is_plain = |url: &Url| {
        let has_more = url.query().is_some() || url.fragment().is_some() || url.authority().contains('@');
        ["http", "https"].contains(&url.scheme())
            && !has_more
            && url.as_str().parse::<tonic::transport::Uri>().is_ok()
    };
    let url = Url::parse(text).ok().filter(is_plain);
    Ok(url.ok_or("its endpoint is not of the form https://HOST:PORT")?.into())
}
