//! The places in a variant where a value stands, each with the name that the value goes by.

use std::ops::Range;
use std::sync::LazyLock;

use regex::Regex;
use ruff_python_ast::{Expr, ExprCall, ExprDict, Stmt};
use ruff_text_size::{Ranged, TextRange};

use super::knowledge::Knowledge;
use super::variant::Variant;
use crate::python::{Module, Value, syntax};

/// A part of a URL that stands for one row.
static URL_ID: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r#"/(\d+|\{[^}]+\})[/"'?]"#).expect("a valid pattern"));

pub struct Site {
    /// As [`Variant::codes`] counts.
    pub index: usize,
    pub range: Range<usize>,
    /// Empty where none is known.
    pub name: String,
    pub code: String,
}

pub struct Call {
    pub index: usize,
    pub name: String,
    /// What stands before the dot.
    pub receiver: Option<String>,
    pub code: String,
    pub arguments: Vec<Site>,
    pub keywords: Vec<String>,
    /// Where a further argument goes.
    end: usize,
}

pub struct Dict {
    pub site: Site,
    /// Each with its value.
    pub entries: Vec<(String, String)>,
}

/// The later ones first, since they are nearer to the act.
#[derive(Default)]
pub struct Sites {
    pub values: Vec<Site>,
    pub calls: Vec<Call>,
    pub dicts: Vec<Dict>,
    pub lists: Vec<(Site, Vec<String>)>,
}

impl Sites {
    pub fn of(variant: &Variant, known: &Knowledge<'_>) -> Self {
        let mut sites = Self::default();
        for (index, code) in Vec::from_iter(variant.codes().enumerate())
            .into_iter()
            .rev()
        {
            let Ok(module) = Module::parse(code) else {
                continue;
            };
            let reader = Reader {
                index,
                module: &module,
            };
            let assignments = syntax::statements(&module.body).into_iter();
            for assign in assignments.filter_map(Stmt::as_assign_stmt) {
                let target = &assign.targets[0];
                let key = target
                    .as_subscript_expr()
                    .and_then(|item| syntax::string(&item.slice));
                let name = key.or(syntax::last_name(target)).unwrap_or_default();
                sites.values.push(reader.site(&*assign.value, name));
            }
            for expression in syntax::expressions(&module.body) {
                match expression {
                    Expr::Call(call) => sites.add_call(&reader, call, variant, known),
                    Expr::Dict(dict) => sites.add_dict(&reader, dict),
                    Expr::List(list) => {
                        let items = list.elts.iter().map(|item| module.source(item).to_owned());
                        let site = sites.named(reader.site(expression, ""));
                        sites.lists.push((site, items.collect()));
                    }
                    _ => {}
                }
            }
        }
        sites
    }

    /// With the name that the call or the assignment around it has given.
    fn named(&self, site: Site) -> Site {
        let mut values = self.values.iter();
        let same = values.find(|own| (own.index, &own.range) == (site.index, &site.range));
        Site {
            name: same.map(|own| own.name.clone()).unwrap_or_default(),
            ..site
        }
    }

    fn add_call(
        &mut self,
        reader: &Reader<'_>,
        call: &ExprCall,
        variant: &Variant,
        known: &Knowledge<'_>,
    ) {
        let name = syntax::last_name(&call.func).unwrap_or_default();
        let given = &*call.arguments.args;
        let names = match (name, variant.frame.fixture(name)) {
            _ if given.is_empty() => Vec::new(),
            ("setattr" | "setenv" | "setitem", _) if let [.., key, _] = given => {
                let key = syntax::string(key).and_then(|key| key.rsplit('.').next());
                let mut names = vec![String::new(); given.len() - 1];
                names.push(key.unwrap_or_default().to_owned());
                names
            }
            ("respond" | "Response", _) => vec!["status_code".to_owned()],
            (_, Some(fixture)) => fixture.factory.clone().unwrap_or_default(),
            _ => known.input_names(&variant.frame.home.module, name),
        };
        let keywords = call.arguments.keywords.iter();
        let keywords =
            Vec::from_iter(keywords.filter_map(|own| Some((&own.value, own.arg.as_deref()?))));
        let positional = given.iter().enumerate();
        let positional =
            positional.map(|(at, value)| (value, names.get(at).map_or("", String::as_str)));
        let all = Vec::from_iter(positional.chain(keywords.iter().copied()));
        let arguments = || all.iter().map(|(value, name)| reader.site(value, name));
        self.values.extend(arguments());
        let source = reader.module.source(call);
        let inside = source[..source.len() - 1].trim_end().trim_end_matches(',');
        self.calls.push(Call {
            index: reader.index,
            name: name.to_owned(),
            receiver: (call.func.as_attribute_expr())
                .map(|method| reader.module.source(&*method.value).to_owned()),
            code: source.to_owned(),
            arguments: arguments().collect(),
            keywords: keywords
                .iter()
                .map(|(_, name)| (*name).to_owned())
                .collect(),
            end: call.start().to_usize() + inside.len(),
        });
    }

    fn add_dict(&mut self, reader: &Reader<'_>, dict: &ExprDict) {
        let mut entries = Vec::new();
        for item in &dict.items {
            let Some(key) = item.key.as_ref().and_then(syntax::string) else {
                return;
            };
            self.values.push(reader.site(&item.value, key));
            entries.push((key.to_owned(), reader.module.source(&item.value).to_owned()));
        }
        let site = self.named(reader.site(dict, ""));
        self.dicts.push(Dict { site, entries });
    }

    pub fn called(&self, name: &str) -> impl Iterator<Item = &Site> {
        let plain = |name: &str| name.to_lowercase().replace('-', "_");
        // The header `X-Role` fills the parameter `role`.
        let names = [plain(name), format!("x_{}", plain(name))];
        self.values
            .iter()
            .filter(move |site| names.contains(&plain(&site.name)))
    }
}

struct Reader<'a> {
    index: usize,
    module: &'a Module,
}

impl Reader<'_> {
    fn site(&self, node: impl Ranged, name: &str) -> Site {
        let range: TextRange = node.range();
        Site {
            index: self.index,
            range: range.into(),
            name: name.to_owned(),
            code: self.module.source(range).to_owned(),
        }
    }
}

impl Variant {
    fn spliced(&self, index: usize, range: Range<usize>, text: &str) -> Self {
        let mut code = self.codes().nth(index).unwrap_or_default().to_owned();
        code.replace_range(range, text);
        self.with_code(index, code)
    }

    pub(super) fn with_site(&self, site: &Site, code: &str) -> Self {
        self.spliced(site.index, site.range.clone(), code)
    }

    /// In the place of the argument of that name, if the call has one.
    pub(super) fn with_keyword(&self, call: &Call, name: &str, code: &str) -> Self {
        if let Some(site) = call.arguments.iter().find(|site| site.name == name) {
            return self.with_site(site, code);
        }
        let whole = self.codes().nth(call.index).unwrap_or_default();
        let comma = if whole[..call.end].ends_with('(') {
            ""
        } else {
            ", "
        };
        self.spliced(
            call.index,
            call.end..call.end,
            &format!("{comma}{name}={code}"),
        )
    }

    pub(super) fn with_entries(&self, dict: &Dict, entries: &[(String, String)]) -> Self {
        let entry = |(key, value): &(String, String)| format!("{}: {value}", Value::text(key));
        let entries = Vec::from_iter(entries.iter().map(entry));
        self.with_site(&dict.site, &format!("{{{}}}", entries.join(", ")))
    }

    pub(super) fn with_entry(&self, dict: &Dict, key: &str, code: &str) -> Self {
        let mut entries = dict.entries.clone();
        entries.retain(|(own, _)| own != key);
        entries.push((key.to_owned(), code.to_owned()));
        self.with_entries(dict, &entries)
    }

    /// With `id` for the row that the act's URL names.
    pub(super) fn with_id_in_url(&self, id: &str) -> Option<Self> {
        let found = URL_ID.captures(&self.act)?.get(1)?;
        let mut variant = self.spliced(self.steps.len(), found.range(), id);
        let start = variant.act[..found.start()].rfind("f\"");
        let url = start.and_then(|start| variant.act[start + 2..].split('"').next());
        if let Some(start) = start.filter(|_| url.is_some_and(|url| !url.contains('{'))) {
            variant.act.remove(start);
        }
        Some(variant)
    }
}
