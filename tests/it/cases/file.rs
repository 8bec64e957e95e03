//! Reads a case from its area's file, and writes its expected section anew.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use crate::support::{read, write};

/// Tests that record run side by side, and share their area's file.
static FILES: Mutex<()> = Mutex::new(());

#[derive(Default)]
pub struct Case {
    area: String,
    pub name: String,
    pub header: Vec<String>,
    pub files: Vec<Section>,
    pub expected: Vec<String>,
    /// Where the expected section stands in the file, with its heading and the blank lines after it.
    expected_lines: Range<usize>,
}

pub struct Section {
    pub path: String,
    pub kind: Kind,
    pub lines: Vec<String>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Text,
    Executable,
    Escaped,
    Base64,
    Archive,
}

pub fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("testdata/cases")
}

fn path_of(area: &str) -> PathBuf {
    folder().join(format!("{area}.txt"))
}

impl Case {
    pub fn read_all(area: &str) -> Vec<Self> {
        let _guard = FILES.lock();
        parse(area, &read(path_of(area)))
    }

    pub fn read(area: &str, name: &str) -> Self {
        Self::read_all(area).into_iter().find(|case| case.name == name).unwrap()
    }

    /// The value of a header line such as `release: 9`.
    pub fn field(&self, name: &str) -> Option<&str> {
        self.header.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    pub fn steps(&self) -> impl Iterator<Item = &str> {
        self.header.iter().filter_map(|line| line.strip_prefix("$ "))
    }

    pub fn record(&self, transcript: &[String]) {
        let _guard = FILES.lock();
        let text = read(path_of(&self.area));
        let now = parse(&self.area, &text).into_iter().find(|case| case.name == self.name).unwrap();
        let mut lines: Vec<_> = text.split('\n').collect();
        let section = ["-- expected --"].into_iter().chain(transcript.iter().map(String::as_str)).chain([""]);
        lines.splice(now.expected_lines, section);
        write(path_of(&self.area), lines.join("\n"));
    }
}

fn parse(area: &str, text: &str) -> Vec<Case> {
    let mut cases: Vec<Case> = Vec::new();
    for (number, line) in text.split('\n').enumerate() {
        if let Some(name) = line.strip_prefix("=== ") {
            cases.push(Case { area: area.to_owned(), name: name.to_owned(), ..Case::default() });
            continue;
        }
        let case = cases.last_mut().expect("an area's file starts with `=== NAME`");
        if !case.expected_lines.is_empty() {
            case.expected.push(line.to_owned());
            case.expected_lines.end += 1;
            continue;
        }
        match line.strip_prefix("-- ").and_then(|rest| rest.strip_suffix(" --")) {
            Some("expected") => case.expected_lines = number..number + 1,
            Some(heading) => case.files.push(Section::headed(heading)),
            None => {
                case.files.last_mut().map_or(&mut case.header, |file| &mut file.lines).push(line.to_owned())
            }
        }
    }
    for case in &mut cases {
        assert!(!case.expected_lines.is_empty(), "{area}/{} has no `-- expected --` line", case.name);
        trim_blank_end(&mut case.expected);
    }
    cases
}

/// A section cannot end with a blank line, since those part the cases.
pub fn trim_blank_end(lines: &mut Vec<String>) {
    while lines.pop_if(|line| line.is_empty()).is_some() {}
}

impl Section {
    fn headed(heading: &str) -> Self {
        let (path, kind) = match heading.rsplit_once(' ') {
            Some((path, "(executable)")) => (path, Kind::Executable),
            Some((path, "(escaped)")) => (path, Kind::Escaped),
            Some((path, "(base64)")) => (path, Kind::Base64),
            Some((path, "(archive)")) => (path, Kind::Archive),
            _ => (heading, Kind::Text),
        };
        Self { path: path.to_owned(), kind, lines: Vec::new() }
    }
}
