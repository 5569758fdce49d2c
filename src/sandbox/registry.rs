//! The login for an image's registry. The engine keeps none, and expects it with each pull.

use bollard::auth::DockerCredentials;
use docker_credential::DockerCredential;

/// What `docker login` calls Docker Hub.
const HUB: &str = "https://index.docker.io/v1/";

/// From `DOCKER_AUTH_CONFIG`, or else from Docker's own config and its helpers.
pub fn login_for(image: &str) -> Option<DockerCredentials> {
    let server = registry_of(image);
    let config = std::env::var("DOCKER_AUTH_CONFIG").unwrap_or_default();
    let found = docker_credential::get_credential_from_reader(config.as_bytes(), server)
        .or_else(|_| docker_credential::get_credential(server));
    let mut login = DockerCredentials {
        serveraddress: Some(server.to_owned()),
        ..DockerCredentials::default()
    };
    match found.ok()? {
        DockerCredential::IdentityToken(token) => login.identitytoken = Some(token),
        DockerCredential::UsernamePassword(name, password) => {
            (login.username, login.password) = (Some(name), Some(password));
        }
    }
    Some(login)
}

fn registry_of(image: &str) -> &str {
    match image.split_once('/') {
        Some(("docker.io", _)) | None => HUB,
        Some((first, _)) if first.contains(['.', ':']) || first == "localhost" => first,
        Some(_) => HUB,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_hosts_name_is_taken_for_a_registry() {
        for image in ["python:3.13-slim", "acme/shop", "docker.io/library/python"] {
            assert_eq!(registry_of(image), HUB);
        }
        assert_eq!(
            registry_of("images.example:5000/acme/shop:1"),
            "images.example:5000"
        );
    }
}
