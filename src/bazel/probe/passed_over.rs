//! Notices when Bazel has passed over the records that we wrote. A listed format may be wrong for some build.

use std::collections::BTreeMap;

use super::dialect::{Memory, dialect, probe_anew};
use super::record_in;
use crate::bazel::BazelOutputBase;
use crate::config::Options;
use crate::digest::Digest;
use crate::fetch::OutputBase;
use crate::installation::Installation;
use crate::interp::Embedded;
use crate::interrupt::Interrupt;
use crate::label::RepoName;
use crate::state_file::StateFile;

/// So many records tell as much as all.
const SAMPLE_SIZE: usize = 32;

/// The build of Bazel, and the hash in the record of some repositories that it was last given.
type Sample = (Digest, BTreeMap<RepoName, Digest>);

/// Returns the file that holds the sample. It is in Bazel's output base, so that it goes with the records.
fn sample_file(base: &BazelOutputBase) -> StateFile {
    StateFile::at(OutputBase::state_within_bazels(base.root()).join("records.json"))
}

/// Saves the hashes in up to [`SAMPLE_SIZE`] of the records that Bazel has just been given, for
/// [`check_last_hand_over`].
pub(in crate::bazel) fn note_hand_over<'a>(
    base: &BazelOutputBase,
    bazel: &dyn Embedded,
    given: impl Iterator<Item = &'a RepoName>,
) {
    let hashes = given.filter_map(|name| Some((name.clone(), record_in(base, name)?.hash)));
    let sample: Sample = (bazel.identity(), hashes.take(SAMPLE_SIZE).collect());
    if !sample.1.is_empty() {
        sample_file(base).save(&sample);
    }
}

/// If Bazel has replaced most of the records that it was last given, this deletes the sample of those, runs Bazel for
/// the probe, and returns a warning. The probe's answer is remembered and used from then on, so that happens once for
/// each build of Bazel.
pub(crate) fn check_last_hand_over(
    bazel: &Installation,
    options: &Options,
    interrupt: &Interrupt,
) -> Option<String> {
    let base = BazelOutputBase::new(options.bazel.output_base.as_ref()?);
    let (identity, given): Sample = sample_file(&base).load()?;
    if identity != bazel.identity() || Memory::of_probe(bazel, options).exists() {
        return None;
    }
    let is_replaced = |(name, hash): &(&RepoName, &Digest)| {
        record_in(&base, name).is_some_and(|record| record.hash != **hash)
    };
    if given.iter().filter(is_replaced).count() * 2 <= given.len() {
        return None;
    }
    // The note has served, whatever comes of the probe.
    fs_err::remove_file(sample_file(&base).path()).ok()?;
    let listed = dialect(bazel, options, None).ok()?;
    let finding = match probe_anew(bazel, options, interrupt).map(|probe| probe.dialect) {
        Ok(Some(found)) if (found.format, &found.flags) == (listed.format, &listed.flags) => {
            "Its records have the expected form, so the definitions, flags or variables were others"
                .to_owned()
        }
        Ok(Some(_)) => "Its records have another form than expected, which is used from now on".to_owned(),
        Ok(None) => {
            "Its records have a form that repofetch does not know, so it now gets only downloads".to_owned()
        }
        Err(obstacle) => format!("The cause is not known, as {obstacle}"),
    };
    Some(format!(
        "Bazel {} passed over the trees that it was last given, and fetched them again. {finding}; \
         `repofetch doctor` tells more",
        bazel.release
    ))
}
