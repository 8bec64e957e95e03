//! Tells which repository each download in the cache belongs to.

use std::collections::{BTreeSet, HashMap};
use std::io;

use crate::digest::Checksum;
use crate::fetch::OutputBase;
use crate::store::{OutputBases, Store};

/// The names of repositories and extensions, by the downloads that they made.
pub(crate) type Owners = HashMap<Checksum, BTreeSet<String>>;

/// The cache does not say who made a download, but entries and output bases say what they were made from.
pub(crate) fn owners_of_downloads(store: &Store) -> io::Result<Owners> {
    let bases = store
        .limits()
        .output_bases
        .directories()
        .into_iter()
        .flat_map(|base| OutputBases::with_platforms(&base));
    let of_markers = bases.flat_map(|base| OutputBase::markers_at(&base)).map(|marker| marker.provenance);
    let mut owners = Owners::new();
    for provenance in store.entries()?.into_iter().map(|entry| entry.provenance).chain(of_markers) {
        for download in provenance.downloads {
            owners.entry(download.checksum).or_default().insert(provenance.name.clone());
        }
    }
    Ok(owners)
}
