//! Keeps the workload's JWT in a file, as a kubelet does.

use std::fs::Permissions;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;

use super::idp;
use super::keys::Error;
use super::world::World;

pub fn write(world: &World) -> Result<(), Error> {
    let Some(path) = &world.settings.jwt_file else {
        return Ok(());
    };
    let jwt = idp::mint(world, &idp::Order::default())?;
    replace(path, &jwt)
        .map_err(|error| format!("cannot write the JWT to {}: {error}", path.display()).into())
}

/// Returns only when a write fails.
pub async fn keep_fresh(world: Arc<World>) -> Error {
    loop {
        // `exp` is in whole seconds, so a 2 s JWT may last only one: half its life is too late.
        tokio::time::sleep(world.settings.jwt_lifetime / 4).await;
        if let Err(error) = write(&world) {
            return error;
        }
    }
}

/// By rename, so that a reader never sees half a JWT.
fn replace(path: &Path, jwt: &str) -> io::Result<()> {
    // The proxy may run as another user, and the sandbox gives this JWT to anyone who asks.
    let mut file = tempfile::Builder::new()
        .permissions(Permissions::from_mode(0o644))
        .tempfile_in(path.parent().unwrap_or(path))?;
    file.write_all(jwt.as_bytes())?;
    file.persist(path)?;
    Ok(())
}
