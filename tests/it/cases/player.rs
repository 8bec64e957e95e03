//! Plays one case's steps, and gives the transcript to compare with its expected section.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use regex::{Captures, Regex};
use sha2::{Digest, Sha256, Sha384, Sha512};

use super::causes::{FAILS, USAGE_ERROR, is_failure};
use super::fetchers::{Checkout, Fetcher, RealBazel};
use super::file::{Case, Kind, Section, trim_blank_end};
use super::listing::Listing;
use super::site::Site;
use super::{archive, words};
use crate::support::{Bazel, Outcome, path_without_bazel, write};

pub struct Player<'a> {
    case: &'a Case,
    fetcher: &'a dyn Fetcher,
    folder: &'a Path,
    site: Site,
    checkout: Checkout,
    /// After `beside_bazel`.
    bazel: Option<RealBazel>,
    /// Those of the last command.
    pub messages: String,
}

impl<'a> Player<'a> {
    pub fn new(case: &'a Case, fetcher: &'a dyn Fetcher, folder: &'a Path) -> Self {
        let mut env = BTreeMap::from([
            ("PATH".to_owned(), path_without_bazel().to_owned()),
            ("HOME".to_owned(), folder.join("home").into()),
            ("REPOFETCH".to_owned(), env!("CARGO_BIN_EXE_repofetch").into()),
            ("USER".to_owned(), "test".into()),
            ("LC_ALL".to_owned(), "C.UTF-8".into()),
        ]);
        for (key, value) in
            [("NAME", "test"), ("EMAIL", "test@example.invalid"), ("DATE", "2020-01-01T00:00:00Z")]
        {
            env.extend(["AUTHOR", "COMMITTER"].map(|role| (format!("GIT_{role}_{key}"), value.into())));
        }
        let (site, checkout) = (Site::serving(folder.join("srv")), Checkout { root: PathBuf::new(), env });
        let mut player = Self { case, fetcher, folder, site, checkout, bazel: None, messages: String::new() };
        fs::create_dir(folder.join("home")).unwrap();
        case.files.iter().filter(|file| lies_outside(file)).for_each(|file| player.write(folder, file));
        player.check_out("main");
        player
    }

    pub fn play(&mut self) -> Vec<String> {
        let mut transcript = Vec::new();
        for step in self.case.steps() {
            let (verb, rest) = step.split_once(' ').unwrap_or((step, ""));
            let lines = self.step(verb, &self.expand(rest));
            if lines.first().is_some_and(|line| is_failure(line)) {
                println!("{}: $ {step}\n{}", self.case.name, self.scrub(&self.messages));
            }
            if !lines.is_empty() {
                transcript.push(format!("$ {step}"));
                transcript.extend(lines);
            }
        }
        trim_blank_end(&mut transcript);
        transcript
    }

    fn step(&mut self, verb: &str, rest: &str) -> Vec<String> {
        let line = |text: &str| vec![text.to_owned()];
        match verb {
            "fetch" => return self.fetch(rest),
            "attempt" => {
                let lines = self.fetch(rest);
                return if lines[0].starts_with('@') { line("succeeds") } else { lines };
            }
            "repofetch" => return line(self.repofetch(rest)),
            "bazel" => return self.bazel(rest),
            "sh" => return self.sh(rest),
            "requests" => return self.requests(),
            "mentions" if self.mentions(rest) => return line("yes"),
            "mentions" => return line("no"),
            "runs" => {
                let runs = fs::read_to_string(self.folder.join("runs")).unwrap_or_default();
                return line(&runs.lines().count().to_string());
            }
            "beside_bazel" => self.move_in_bazel(),
            "checkout" => self.check_out(rest),
            "set" => {
                let (name, value) = rest.split_once('=').unwrap();
                self.checkout.env.insert(name.to_owned(), value.into());
            }
            "unset" => drop(self.checkout.env.remove(rest).unwrap()),
            _ => panic!("there is no step `{verb}`"),
        }
        Vec::new()
    }

    /// Tells whether the last command's messages hold one of the wordings, which ` | ` separates.
    fn mentions(&self, wordings: &str) -> bool {
        let messages = self.messages.to_lowercase();
        wordings.to_lowercase().split(" | ").any(|wording| messages.contains(wording))
    }

    fn check_out(&mut self, name: &str) {
        self.checkout.root = self.folder.join(name);
        if !self.checkout.root.exists() {
            write(self.checkout.root.join("BUILD"), "");
            for file in self.case.files.iter().filter(|file| !lies_outside(file)) {
                self.write(&self.checkout.root, file);
            }
        }
    }

    /// The flags that name the case's cache and registry.
    fn places(&self) -> [String; 2] {
        ["--repository_cache={{DIR}}/cache", "--registry={{URL}}/registry"].map(|flag| self.expand(flag))
    }

    fn fetch(&mut self, args: &str) -> Vec<String> {
        let words = [self.places().to_vec(), words::split(args)].concat();
        let fetched = self.fetcher.fetch(&self.checkout, &self.checkout.root.with_extension("out"), &words);
        self.trees(&words, fetched)
    }

    fn bazel(&mut self, args: &str) -> Vec<String> {
        let (bazel, words) = (self.bazel.as_ref().expect("`beside_bazel` comes first"), words::split(args));
        let fetched = bazel.fetch(&self.checkout, &self.checkout.root.with_extension("bazel"), &words);
        self.trees(&words, fetched)
    }

    fn trees(&mut self, words: &[String], (outcome, folders): (Outcome, Vec<PathBuf>)) -> Vec<String> {
        self.messages.clone_from(&outcome.stderr);
        if !outcome.status.success() {
            return vec![verdict(&outcome).to_owned()];
        }
        let repos: Vec<_> = words.iter().filter(|word| word.starts_with('@')).collect();
        if folders.len() != repos.len() || !folders.iter().all(|folder| folder.is_dir()) {
            return vec![format!("stdout is not one folder for each repository: {folders:?}")];
        }
        self.checkout.env.insert("REPO".to_owned(), folders.last().cloned().unwrap_or_default().into());
        let scrub = &|text: &str| self.scrub(text);
        let lines: Vec<_> = repos
            .iter()
            .zip(&folders)
            .flat_map(|(repo, root)| Listing { repo, root, scrub }.lines())
            .collect();
        if lines.is_empty() { vec!["succeeds".to_owned()] } else { lines }
    }

    fn repofetch(&mut self, args: &str) -> &'static str {
        let [cache, _] = self.places();
        let cache = self.bazel.is_none().then_some(cache);
        let outcome = Outcome::of(self.checkout.repofetch().args(words::split(args)).args(cache));
        self.messages = format!("{}{}", outcome.stdout, outcome.stderr);
        verdict(&outcome)
    }

    fn move_in_bazel(&mut self) {
        let real = RealBazel::new(self.case.field("release").unwrap_or("9"), self.folder);
        self.checkout.env.insert("PATH".to_owned(), real.bazel.path());
        let root = &self.checkout.root;
        write(root.join(".bazelversion"), format!("{}\n", real.bazel.release.version));
        let rc = format!(
            "{}startup --output_base={} {}\ncommon {} {} {}\n",
            fs::read_to_string(root.join(".bazelrc")).unwrap_or_default(),
            root.with_extension("bazel").display(),
            Bazel::STARTUP_FLAGS.join(" "),
            real.guard,
            real.module_flags.join(" "),
            self.places().join(" "),
        );
        write(root.join(".bazelrc"), rc);
        self.bazel = Some(real);
    }

    fn requests(&self) -> Vec<String> {
        let requests = self.site.requests().into_iter().filter(|request| !request.starts_with("/registry/"));
        let lines: Vec<_> = requests.map(|request| self.scrub(&request)).collect();
        if lines.is_empty() { vec!["none".to_owned()] } else { lines }
    }

    fn sh(&self, script: &str) -> Vec<String> {
        let outcome = Outcome::of(self.checkout.program("sh").args(["-ec", script]));
        let failure =
            (!outcome.status.success()).then(|| format!("exit {}", outcome.status.code().unwrap_or(-1)));
        self.scrub(&outcome.stdout).lines().map(str::to_owned).chain(failure).collect()
    }

    fn write(&self, folder: &Path, Section { path, kind, lines }: &Section) {
        let bytes = match kind {
            Kind::Archive => archive::build(path, lines),
            Kind::Base64 => BASE64_STANDARD.decode(lines.concat()).unwrap(),
            Kind::Escaped => words::unescape(&self.expand(&lines.concat())),
            Kind::Text | Kind::Executable => {
                self.expand(&lines.iter().map(|line| format!("{line}\n")).collect::<String>()).into_bytes()
            }
        };
        write(folder.join(path), bytes);
        let mode = if *kind == Kind::Executable { 0o755 } else { 0o644 };
        fs::set_permissions(folder.join(path), Permissions::from_mode(mode)).unwrap();
    }

    fn placeholders(&self) -> [(&'static str, String); 4] {
        let [host, other] = self.site.origins();
        [
            ("{{URL}}", format!("http://{host}")),
            ("{{OTHER_URL}}", format!("http://{other}")),
            ("{{HOST}}", host.to_string()),
            ("{{DIR}}", self.folder.display().to_string()),
        ]
    }

    fn expand(&self, text: &str) -> String {
        static CHECKSUM: LazyLock<Regex> =
            LazyLock::new(|| Regex::new(r"\{\{(sha256|sha384|sha512)(-sri)? (.+?)\}\}").unwrap());
        let text =
            self.placeholders().iter().fold(text.to_owned(), |text, (name, value)| text.replace(name, value));
        let checksum = |found: &Captures| {
            let bytes = fs_err::read(self.folder.join(&found[3])).unwrap();
            let digest = match &found[1] {
                "sha256" => Sha256::digest(bytes).to_vec(),
                "sha384" => Sha384::digest(bytes).to_vec(),
                _ => Sha512::digest(bytes).to_vec(),
            };
            match found.get(2) {
                Some(_) => format!("{}-{}", &found[1], BASE64_STANDARD.encode(digest)),
                None => faster_hex::hex_string(&digest),
            }
        };
        CHECKSUM.replace_all(&text, checksum).into_owned()
    }

    fn scrub(&self, text: &str) -> String {
        self.placeholders().iter().fold(text.to_owned(), |text, (name, value)| text.replace(value, name))
    }
}

fn lies_outside(file: &Section) -> bool {
    ["srv/", "home/", "disk/"].iter().any(|folder| file.path.starts_with(folder))
}

fn verdict(outcome: &Outcome) -> &'static str {
    match outcome.status.code() {
        Some(0) => "succeeds",
        // Bazel's internal error is 37, and a panic is 101.
        None | Some(37 | 100..) => "crashes",
        Some(2) => USAGE_ERROR,
        Some(_) => FAILS,
    }
}
