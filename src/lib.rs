//! A sidecar that trades a JWT for a Swirls access token and attaches it to each call.
