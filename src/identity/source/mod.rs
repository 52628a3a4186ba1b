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
mod supabase;

pub use cache::JwtCache;
pub use kind::Source;
pub(super) use secrets::read_secret;

use crate::config::{Catalog, SourceKind, SourceSetup};

type Kind = SourceKind<Box<dyn Source>>;

pub const KINDS: &[Kind] = &[
    kind::<file::Keys>("file", file::open, &[]),
    kind::<http::Keys>("http", http::open, &[]),
    kind::<()>("gcp", gcp::open, &[]),
    kind::<azure::Keys>("azure", azure::open, azure::SECRET_VARIABLES),
    kind::<()>("github", github::open, github::SECRET_VARIABLES),
    kind::<clerk::Keys>("clerk", clerk::open, &[]),
    kind::<supabase::Keys>("supabase", supabase::open, &[]),
];

const fn kind<Keys: schemars::JsonSchema>(
    name: &'static str,
    open: fn(&SourceSetup<'_>) -> kind::Opened,
    secret_variables: &'static [&'static str],
) -> Kind {
    Kind {
        name,
        keys: Catalog::of::<Keys>,
        secret_variables,
        open,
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
            let described = crate::config::load(&inputs, KINDS)
                .unwrap()
                .source
                .unwrap()
                .describe();
            assert!(described.contains(expected), "{described}");
        }
    }
}
