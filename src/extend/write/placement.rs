//! Moves new tests into the files where they belong, and finds those files.

use std::collections::BTreeMap;

use super::Written;
use crate::extend::prepared_target::PreparedTarget;
use crate::project::baseline::file_of;
use crate::project::{Project, folder_of};
use crate::python::insertion::insert;
use crate::python::{Module, additions, syntax};

/// The project's file for tests of the subject's module: its namesake, or one that reaches it.
pub fn host_of(subject: &PreparedTarget, project: &Project) -> Option<String> {
    let related = project.related_tests(std::slice::from_ref(&subject.target));
    let reaches = |path: &&str| {
        subject
            .reaching
            .iter()
            .any(|test| file_of(&test.id) == *path)
    };
    let mut near = related
        .into_iter()
        .filter(|path| folder_of(path) == subject.focus.test_folder);
    let host = near.find(|path| project.is_namesake(path, &subject.target.path) || reaches(path));
    host.map(str::to_owned)
}

/// The class in which the host's tests of a subject stand.
pub struct HostClass {
    pub name: String,
    pub is_unittest: bool,
}

impl HostClass {
    /// There is none where the host's habit is plain functions.
    pub fn of(subject: &PreparedTarget, host: &str, project: &Project) -> Option<Self> {
        let text = project.text(host);
        if text.matches("\ndef test").count() >= text.matches("    def test").count() {
            return None;
        }
        let function = subject.function();
        let words = syntax::words(&function.qualified_name());
        let own = subject
            .reaching
            .iter()
            .filter(|test| file_of(&test.id) == host);
        let classes = own.filter_map(|test| Some(test.id.split_once("::")?.1.split_once("::")?.0));
        let shared = |class: &&str| {
            syntax::words(class)
                .iter()
                .filter(|word| words.contains(word))
                .count()
        };
        let title = |word: String| word[..1].to_uppercase() + &word[1..];
        let topic = String::from_iter(
            syntax::words(function.outermost_name())
                .into_iter()
                .map(title),
        );
        Some(Self {
            name: classes
                .rev()
                .max_by_key(shared)
                .map_or(format!("Test{topic}"), str::to_owned),
            is_unittest: text.matches("self.assert").count() > text.matches("  assert ").count(),
        })
    }
}

impl Written {
    /// Makes one file of those that have the same host, as far as their names allow.
    pub fn join_files(&mut self, project: &Project) {
        let mut firsts: BTreeMap<String, usize> = BTreeMap::new();
        for index in 0..self.files.len() {
            let Some(host) = self.hosts[index]
                .clone()
                .filter(|_| !self.is_offered[index])
            else {
                continue;
            };
            let first = *firsts.entry(host).or_insert(index);
            let text = self.files[first].content.clone();
            if first != index
                && let Some(text) = self.moved(index, first, &text, project, false)
            {
                self.files[first].content = text;
            }
        }
        self.drop_empty_files();
    }

    /// Each file gives way to its host with its tests added, if `may_edit` and the host allow that.
    pub fn move_into_hosts(&mut self, project: &Project, may_edit: impl Fn(&str) -> bool) {
        for index in 0..self.files.len() {
            let host = self.hosts[index].clone().filter(|host| may_edit(host));
            let Some((host, old)) =
                host.and_then(|host| Some((host.clone(), project.exact_text(&host)?)))
            else {
                continue;
            };
            let known = self.files.iter().position(|file| file.path == host);
            let text = known
                .map_or(&old, |known| &self.files[known].content)
                .clone();
            let (place, before) = (known.unwrap_or(index), self.positions.clone());
            match self.moved(index, place, &text, project, !self.is_offered[index]) {
                Some(text) if additions::only_adds(old.as_bytes(), &text).is_ok() => {
                    (self.files[place].path, self.files[place].content) = (host, text);
                }
                _ => self.positions = before,
            }
        }
        self.drop_empty_files();
    }

    /// `text` with the tests of the file `from`, which then count as those of the file `to`.
    fn moved(
        &mut self,
        from: usize,
        to: usize,
        text: &str,
        project: &Project,
        as_rows: bool,
    ) -> Option<String> {
        let (file, mut own) = (
            &self.files[from],
            Vec::from_iter(self.positions.iter_mut().filter(|own| own.file == from)),
        );
        let tests = Vec::from_iter(own.iter().map(|own| own.function.as_str()));
        let package = project.module_and_package(&file.path).1;
        let mut insertion = insert(
            text,
            &package,
            &Module::parse(&file.content).ok()?,
            &tests,
            as_rows,
        )?;
        for position in &mut own {
            position.file = to;
            if let Some((function, id)) = insertion.rows.remove(&position.function) {
                (position.function, position.case) = (function, Some((0, id)));
            }
        }
        Some(insertion.text)
    }

    fn drop_empty_files(&mut self) {
        for index in (0..self.files.len()).rev() {
            if self.positions.iter().all(|position| position.file != index) {
                self.files.remove(index);
                self.hosts.remove(index);
                self.is_offered.remove(index);
                let later = self
                    .positions
                    .iter_mut()
                    .filter(|position| position.file > index);
                later.for_each(|position| position.file -= 1);
            }
        }
    }
}
