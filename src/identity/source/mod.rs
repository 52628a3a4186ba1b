//! Where the workload's JWT comes from: a file for each kind, behind one trait.

mod azure;
mod cache;
mod clerk;
mod endpoint;
mod file;
mod gcp;
mod github;
mod http;
mod kind;
mod secrets;
mod setup;
mod supabase;

pub use cache::JwtCache;
pub use kind::Source;
pub(super) use secrets::read_secret;
use setup::Setup;

use crate::config::{Inputs, Settings, SourceKind};

/// With any of these a process can get a JWT for itself.
pub const SECRET_VARIABLES: [&[&str]; 2] = [azure::SECRET_VARIABLES, github::SECRET_VARIABLES];

pub fn open(settings: &Settings, inputs: &Inputs) -> kind::Opened {
    let setup = &Setup {
        keys: &settings.source,
        allow_insecure: settings.allow_insecure,
        inputs,
    };
    match settings.source.chosen()? {
        SourceKind::File => file::open(setup),
        SourceKind::Http => http::open(setup),
        SourceKind::Gcp => gcp::open(setup),
        SourceKind::Azure => azure::open(setup),
        SourceKind::Github => github::open(setup),
        SourceKind::Clerk => clerk::open(setup),
        SourceKind::Supabase => supabase::open(setup),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Nothing is fetched here, since a fault would lead to a cloud's own address.
    #[test]
    fn the_platforms_variables_choose_who_is_asked() {
        let aks = "AZURE_FEDERATED_TOKEN_FILE=f AZURE_CLIENT_ID=c AZURE_TENANT_ID=t";
        let rows = [
            (
                "gcp",
                "GCE_METADATA_HOST=[::1]:9 GCE_METADATA_ROOT=b.test",
                "at http://[::1]:9/compute",
            ),
            (
                "gcp",
                "GCE_METADATA_ROOT=https://b.test/",
                "at https://b.test/compute",
            ),
            (
                "azure",
                aks,
                "at https://login.microsoftonline.com/t/oauth2/v2.0/token",
            ),
            (
                "azure",
                &format!("{aks} AZURE_AUTHORITY_HOST=a.test/"),
                "at https://a.test/t/oauth2",
            ),
            (
                "azure",
                &format!("{aks} AZURE_CLIENT_ID="),
                "no AZURE_CLIENT_ID",
            ),
            (
                "azure",
                &format!("{aks} AZURE_TENANT_ID="),
                "no AZURE_TENANT_ID",
            ),
            (
                "azure",
                "IDENTITY_ENDPOINT=e IMDS_ENDPOINT=e",
                "nothing: IMDS_ENDPOINT is set",
            ),
            (
                "azure",
                "MSI_ENDPOINT=e MSI_SECRET=s",
                "nothing: MSI_ENDPOINT is set",
            ),
            ("azure", "MSI_ENDPOINT=e", "Cloud Shell"),
            (
                "azure",
                "IDENTITY_ENDPOINT=http://a.test/ IDENTITY_HEADER=s MSI_ENDPOINT=e MSI_SECRET=s",
                "at http://a.test/",
            ),
        ];
        for (kind, variables, expected) in rows {
            let settings = [
                ("users.mode", "off"),
                ("source.kind", kind),
                ("source.audience", "a"),
            ];
            let mut inputs = crate::config::tests::inputs(&settings);
            let variables = variables.split(' ').filter_map(|pair| pair.split_once('='));
            (inputs.variables).extend(variables.map(|(name, value)| (name.into(), value.into())));
            let settings = crate::config::load(&inputs).unwrap().settings;
            let described = open(&settings, &inputs).unwrap().describe();
            assert!(described.contains(expected), "{described}");
        }
    }
}
