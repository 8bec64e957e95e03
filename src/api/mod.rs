//! The public face of the library. What is here stays for good, so it is small: settings are the
//! command's flags, which keep their meaning from release to release anyway.

mod cache;
mod error;
mod events;
mod prewarmed;
mod workspace;

pub use self::cache::Cache;
pub use self::error::{Error, ErrorKind};
pub use self::events::{Cancellation, Event};
pub use self::prewarmed::Prewarmed;
pub use self::workspace::{Repository, Workspace};
