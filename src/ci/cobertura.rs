//! The changed functions' line coverage with the new tests, in the XML that GitLab and others show.

use std::collections::BTreeMap;

use crate::report::Report;

pub fn render(report: &Report) -> String {
    let mut files = BTreeMap::<&str, BTreeMap<u32, bool>>::new();
    for target in &report.targets {
        let covered = target.covered_lines.iter().map(|line| (*line, true));
        let uncovered = target.uncovered_lines.iter().map(|line| (*line, false));
        files
            .entry(&target.path)
            .or_default()
            .extend(uncovered.chain(covered));
    }
    let class = |(path, lines): (&&str, &BTreeMap<u32, bool>)| {
        let line = |(number, is_covered): (&u32, &bool)| {
            format!(
                "<line number=\"{number}\" hits=\"{}\"/>\n",
                u8::from(*is_covered)
            )
        };
        let (path, rates) = (attribute(path), rates(lines.values()));
        let lines = String::from_iter(lines.iter().map(line));
        format!(
            "<class name=\"{path}\" filename=\"{path}\" {rates}><methods/><lines>\n{lines}</lines></class>\n"
        )
    };
    let all = || files.values().flat_map(BTreeMap::values);
    let (covered, valid, rates) = (all().filter(|is| **is).count(), all().count(), rates(all()));
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
         <coverage version=\"{}\" timestamp=\"{}\" lines-covered=\"{covered}\" lines-valid=\"{valid}\" branches-covered=\"0\" branches-valid=\"0\" {rates}>\n\
         <packages><package name=\".\" {rates}><classes>\n{}</classes></package></packages>\n</coverage>\n",
        env!("CARGO_PKG_VERSION"),
        jiff::Timestamp::now().as_millisecond(),
        String::from_iter(files.iter().map(class)),
    )
}

fn rates<'a>(lines: impl Iterator<Item = &'a bool>) -> String {
    let (covered, all) = lines.fold((0, 0), |(covered, all), is| {
        (covered + u32::from(*is), all + 1)
    });
    let rate = if all == 0 {
        1.0
    } else {
        f64::from(covered) / f64::from(all)
    };
    format!("line-rate=\"{rate:.4}\" branch-rate=\"0\" complexity=\"0\"")
}

/// XML has no way to write most control characters.
fn attribute(text: &str) -> String {
    let text = text.replace(
        |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'),
        "\u{fffd}",
    );
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('"', "&quot;")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::{Strategy, TargetReport};

    #[test]
    fn the_functions_of_a_file_make_one_class() {
        let target = |covered_lines, uncovered_lines| TargetReport {
            path: "R&D/<\"a\">.py".into(),
            covered_lines,
            uncovered_lines,
            ..TargetReport::default()
        };
        let mut report = Report::empty(Strategy::Best, 0);
        report.targets = vec![target(vec![7, 8], vec![]), target(vec![2], vec![3])];
        let xml = render(&report);
        let xml = roxmltree::Document::parse(&xml).unwrap();
        let values =
            |name: &str| Vec::from_iter(xml.descendants().filter_map(|node| node.attribute(name)));
        assert_eq!(values("filename"), ["R&D/<\"a\">.py"]);
        assert_eq!(
            (values("number"), values("hits")),
            (vec!["2", "3", "7", "8"], vec!["1", "0", "1", "1"])
        );
        assert_eq!(values("line-rate"), ["0.7500"; 3]);
    }
}
