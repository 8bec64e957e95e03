//! Caches the results of evaluating Starlark in the output base. Each result is a note, which lists its recorded
//! inputs.

use std::collections::HashSet;
use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::Mutex;

use anyhow::Result;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Resolver;
use crate::best_effort::best_effort;
use crate::digest::{Digest, Fingerprint};
use crate::inputs::{Place, Recorded, Recorder};
use crate::interp::Services;
use crate::tasks::lock;

/// Raise this when a note's shape or meaning changes. Old notes are then computed again.
const FORMAT: usize = 2;

pub(super) struct Notebook {
    directory: PathBuf,
    /// This covers what every note depends on, such as the release.
    common_key: Digest,
    /// This run has checked these places, or computed a note from them.
    consulted: Mutex<HashSet<Place>>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Note<T> {
    key: Digest,
    pub(super) inputs: Vec<Recorded>,
    pub(super) value: T,
}

impl Notebook {
    pub(super) fn new(services: &Services) -> Self {
        let mut common_key = Fingerprint::new("notebook");
        common_key.count(FORMAT).field(env!("CARGO_PKG_VERSION")).field(services.tools.identity().0);
        common_key.field(format!("{:?} {:?}", services.release, services.label_style));
        Self {
            directory: services.environment.own_output_base.join("notes"),
            common_key: common_key.finish(),
            consulted: Mutex::default(),
        }
    }

    fn path(&self, subject: &str) -> PathBuf {
        self.directory.join(format!("{:.32}.json", Digest::of(subject)))
    }

    fn full_key(&self, key: &Digest) -> Digest {
        Fingerprint::new("note").field(self.common_key.0).field(key.0).finish()
    }

    /// Loads the last note on a subject, whether it is up to date or not.
    pub(super) fn last<T: DeserializeOwned>(&self, subject: &str) -> Option<Note<T>> {
        let bytes = std::fs::read(self.path(subject)).ok()?;
        // A `StateFile` would log the parser's message, which can quote a credential from an attribute.
        let note = serde_json::from_slice(&bytes).map_err(|_| "it is cut short, or has another shape");
        best_effort(format_args!("read the note on {subject}"), note)
    }

    /// Saves a note. A failure is only logged, since a note only saves time and one that is cut short does not parse.
    pub(super) fn save<T: Serialize>(
        &self,
        subject: &str,
        key: &Digest,
        inputs: Vec<Recorded>,
        value: T,
    ) -> Note<T> {
        self.consult_inputs(&inputs);
        let note = Note { key: self.full_key(key), inputs, value };
        let written = std::fs::create_dir_all(&self.directory).and_then(|()| {
            // Attributes may hold credentials.
            let mut file = OpenOptions::new()
                .write(true)
                .create(true)
                .truncate(true)
                .mode(0o600)
                .open(self.path(subject))?;
            file.write_all(&serde_json::to_vec(&note)?)
        });
        best_effort(format_args!("write the note on {subject}"), written);
        note
    }

    pub(super) fn consult<'p>(&self, places: impl IntoIterator<Item = &'p Place>) {
        lock(&self.consulted).extend(places.into_iter().cloned());
    }

    fn consult_inputs(&self, inputs: &[Recorded]) {
        self.consult(inputs.iter().filter_map(|recorded| recorded.input.place()));
    }
}

impl Resolver<'_> {
    pub(crate) fn consult_inputs(&self, inputs: &[Recorded]) {
        self.workspace.notebook.consult_inputs(inputs);
    }

    /// Returns the files and directories that this run's notes and checks depend on so far.
    pub(crate) fn consulted(&self) -> HashSet<Place> {
        lock(&self.workspace.notebook.consulted).clone()
    }

    /// Tells whether a note was made under this key, and its recorded inputs still hold.
    pub(super) fn is_current<T>(&self, note: &Note<T>, key: &Digest) -> bool {
        note.key == self.workspace.notebook.full_key(key) && self.holds(&note.inputs)
    }

    /// Returns the note on a subject if it is up to date. Otherwise this computes the value and saves it as a new note.
    pub(super) fn load_or_compute<T: Serialize + DeserializeOwned>(
        &self,
        subject: &str,
        key: &Digest,
        compute: impl FnOnce(&Recorder) -> Result<T>,
    ) -> Result<Note<T>> {
        if let Some(note) = self.workspace.notebook.last(subject)
            && self.is_current(&note, key)
        {
            return Ok(note);
        }
        let recorder = Recorder::default();
        let value = compute(&recorder)?;
        Ok(self.workspace.notebook.save(subject, key, recorder.inputs(), value))
    }
}
