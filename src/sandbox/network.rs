//! The operator's package indexes and proxy. An install runs the project's code, so it gets no
//! address that holds a credential; it reaches such an index through the [`Relay`].

use std::collections::BTreeMap;

use configparser::ini::Ini;
use url::{Host, Url};

use super::relay::Relay;

const PYPI: &str = "https://pypi.org/simple";
const MAIN_INDEX: [&str; 3] = ["UV_DEFAULT_INDEX", "UV_INDEX_URL", "PIP_INDEX_URL"];
const EXTRA_INDEXES: [&str; 3] = ["UV_INDEX", "UV_EXTRA_INDEX_URL", "PIP_EXTRA_INDEX_URL"];
const PROXY: [&str; 6] = [
    "HTTP_PROXY",
    "HTTPS_PROXY",
    "NO_PROXY",
    "http_proxy",
    "https_proxy",
    "no_proxy",
];

pub struct Network {
    main_index: Option<Index>,
    extra_indexes: Vec<Index>,
    proxy: BTreeMap<String, String>,
}

struct Index {
    name: Option<String>,
    url: String,
}

impl Index {
    /// uv lets an index have a name, as in `internal=https://…`.
    fn parse(text: &str) -> Self {
        let named = text.split_once('=').filter(|(name, _)| !name.contains('/'));
        Self {
            name: named.map(|(name, _)| name.to_owned()),
            url: named.map_or(text, |(_, url)| url).to_owned(),
        }
    }
}

impl Network {
    pub fn of_operator() -> Self {
        let files = [
            Some("/etc/pip.conf".into()),
            dirs::home_dir().map(|home| home.join(".pip/pip.conf")),
            dirs::config_dir().map(|folder| folder.join("pip/pip.conf")),
            std::env::var_os("PIP_CONFIG_FILE").map(Into::into),
        ];
        let mut pip = Ini::new();
        pip.set_multiline(true);
        pip.set_inline_comment_symbols(Some(&[]));
        for file in files.into_iter().flatten() {
            pip.load_and_append(file).ok();
        }
        Self::read(|name| std::env::var(name).ok(), &pip)
    }

    fn read(variable: impl Fn(&str) -> Option<String>, pip: &Ini) -> Self {
        let variable = |name: &str| variable(name).filter(|value| !value.trim().is_empty());
        let setting = |names: [&str; 3], key: &str| {
            let in_file = || pip.get("install", key).or_else(|| pip.get("global", key));
            let value = names.into_iter().find_map(variable).or_else(in_file);
            let addresses = value.iter().flat_map(|value| value.split_whitespace());
            Vec::from_iter(addresses.map(Index::parse))
        };
        Self {
            main_index: setting(MAIN_INDEX, "index-url").pop(),
            extra_indexes: setting(EXTRA_INDEXES, "extra-index-url"),
            proxy: (PROXY.iter())
                .filter_map(|name| Some(((*name).to_owned(), variable(name)?)))
                .collect(),
        }
    }

    /// With their credentials, for the image's build, in which nothing of a project runs.
    pub fn for_image(&self) -> BTreeMap<String, String> {
        let mut arguments = self.proxy.clone();
        let index = self.main_index.as_ref().map(|index| index.url.clone());
        arguments.extend(index.map(|index| ("PIP_INDEX_URL".into(), index)));
        arguments
    }

    /// The variables for an install, and the relay that some of them point to.
    pub fn for_install(&self) -> (BTreeMap<String, String>, Relay) {
        let mut variables = self.proxy.clone();
        let has_secret_proxy = variables.values().any(|proxy| proxy.contains('@'));
        if has_secret_proxy {
            variables.clear();
        }
        let mut relay = Relay::default();
        let mut address = |index: &str| match Url::parse(index) {
            Ok(url) if has_secret_proxy || needs_relay(&url) => Some(relay.serve(url)),
            Ok(_) => Some(index.to_owned()),
            Err(_) => {
                tracing::warn!("Ignoring a package index whose address is not a URL");
                None
            }
        };
        // By its name, an index takes the place of the project's own entry, which has no credentials.
        let mut named = Vec::new();
        let mut pass_on = |index: &Index| {
            let url = address(&index.url)?;
            named.extend(index.name.iter().map(|name| format!("{name}={url}")));
            Some(url)
        };
        let public = has_secret_proxy.then(|| Index::parse(PYPI));
        let extra = Vec::from_iter(self.extra_indexes.iter().filter_map(&mut pass_on));
        let main = (self.main_index.as_ref().or(public.as_ref())).and_then(pass_on);
        if !named.is_empty() {
            variables.insert("UV_INDEX".into(), named.join(" "));
        }
        let extra = (!extra.is_empty()).then(|| extra.join(" "));
        for tool in ["PIP", "UV"] {
            variables.extend(main.clone().map(|url| (format!("{tool}_INDEX_URL"), url)));
            variables.extend(
                extra
                    .clone()
                    .map(|urls| (format!("{tool}_EXTRA_INDEX_URL"), urls)),
            );
        }
        if variables.keys().any(|name| PROXY.contains(&name.as_str())) {
            let exempt = variables.get("no_proxy").or(variables.get("NO_PROXY"));
            let exempt = exempt.map_or("127.0.0.1".into(), |hosts| format!("{hosts},127.0.0.1"));
            variables.extend(["NO_PROXY", "no_proxy"].map(|name| (name.into(), exempt.clone())));
        }
        (variables, relay)
    }
}

/// A container cannot reach our loopback either.
fn needs_relay(index: &Url) -> bool {
    let is_loopback = match index.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    };
    is_loopback
        || !index.username().is_empty()
        || index.password().is_some()
        || index.query().is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn for_install(variables: &[(&str, &str)], pip_conf: &str) -> BTreeMap<String, String> {
        let mut pip = Ini::new();
        pip.read(pip_conf.into()).unwrap();
        let variable = |name: &str| {
            let found = variables.iter().find(|(other, _)| *other == name);
            found.map(|(_, value)| (*value).to_owned())
        };
        Network::read(variable, &pip).for_install().0
    }

    #[test]
    fn an_open_index_and_proxy_are_passed_on() {
        let given = for_install(
            &[("HTTPS_PROXY", "http://proxy.example")],
            "[global]\nindex-url = https://index.example/simple",
        );
        assert_eq!(given["UV_INDEX_URL"], "https://index.example/simple");
        assert_eq!(given["HTTPS_PROXY"], "http://proxy.example");
    }

    #[test]
    fn an_index_keeps_its_name() {
        let given = for_install(&[("UV_INDEX", "own=https://me:secret@index.example")], "");
        assert_eq!(given["UV_INDEX"], "own={relay}/index/0");
    }

    #[test]
    fn no_credential_is_passed_on() {
        for (name, value, relayed) in [
            (
                "PIP_INDEX_URL",
                "https://me:secret@index.example",
                "UV_INDEX_URL",
            ),
            (
                "UV_DEFAULT_INDEX",
                "https://index.example?key=secret",
                "PIP_INDEX_URL",
            ),
            (
                "UV_INDEX",
                "own=https://secret@index.example",
                "UV_EXTRA_INDEX_URL",
            ),
            (
                "https_proxy",
                "http://me:secret@proxy.example",
                "UV_INDEX_URL",
            ),
        ] {
            let given = for_install(&[(name, value)], "");
            assert!(!format!("{given:?}").contains("secret"), "{given:?}");
            assert_eq!(given[relayed], "{relay}/index/0");
        }
    }
}
