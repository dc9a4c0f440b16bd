//! Means and worst cases over groups of rows.

use crate::row::Row;

pub fn geometric_mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    mean(values.map(f64::ln)).map(f64::exp)
}

fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0), |(sum, count), value| (sum + value, count + 1));
    (count > 0).then(|| sum / f64::from(count))
}

/// The geometric mean of a ratio, and its `worst` value if there are several.
fn ratios(
    rows: &[&Row],
    value: impl Fn(&Row) -> Option<f64>,
    worst: fn(f64, f64) -> f64,
) -> Option<String> {
    let values = || rows.iter().filter_map(|row| value(row));
    let (mean, worst) = (geometric_mean(values())?, values().reduce(worst)?);
    Some(if values().count() > 1 {
        format!("{mean:.2}× ({worst:.2}×)")
    } else {
        format!("{mean:.2}×")
    })
}

/// The mean of a cost, and its highest value.
fn costs(rows: &[&Row], value: impl Fn(&Row) -> Option<f64>) -> Option<String> {
    let values = || rows.iter().filter_map(|row| value(row));
    let [mean, worst] = [mean(values())?, values().reduce(f64::max)?].map(|x| x.round() as i64);
    Some(format!("{mean}% ({worst}%)"))
}

/// A heading, and what a group of rows has under it.
pub type Column = (&'static str, fn(&[&Row]) -> Option<String>);

pub const SPEED: Column = ("Speed (lowest)", |rows| ratios(rows, Row::speed, f64::min));
const EQUAL_PAGES: Column = ("With FBGEMM on huge pages", |rows| {
    rows.iter().find_map(|row| row.time("fbgemm_huge_pages"))?;
    ratios(rows, Row::speed_on_equal_pages, f64::min)
});
pub const CHECK: Column = ("Check cost (highest)", |rows| costs(rows, Row::check_cost));

const COLUMNS: [Column; 10] = [
    SPEED,
    EQUAL_PAGES,
    ("Borrowed", |rows| ratios(rows, |row| row.ratio("fbgemm", "borrowed"), f64::min)),
    ("`run_many`", |rows| ratios(rows, |row| row.ratio("fbgemm", "run_many"), f64::min)),
    ("Time over the plain call (highest)", |rows| {
        ratios(rows, |row| row.ratio("checked", "plain"), f64::max)
    }),
    CHECK,
    ("Strict over Default", |rows| costs(rows, |row| row.cost("strict", "checked"))),
    ("Paper's check", |rows| costs(rows, |row| row.cost("paper", "unchecked"))),
    ("Second thread", |rows| ratios(rows, |row| row.ratio("checked", "two_threads"), f64::min)),
    ("FBGEMM's outputs wrong", |rows| {
        let share = mean(rows.iter().filter_map(|row| row.fbgemm_wrong))?;
        (share > 0.0).then(|| format!("{:.1}%", 100.0 * share))
    }),
];

/// A name, and the rows that it stands for.
type Group<'a> = (String, Vec<&'a Row>);

/// One line for each group.
pub struct Table {
    header: Vec<String>,
    lines: Vec<Vec<String>>,
}

impl Table {
    /// Leaves out the columns that no group has a figure for.
    fn new(corner: &str, columns: &[Column], groups: &[Group<'_>]) -> Self {
        let used = |(_, cell): &&Column| groups.iter().any(|(_, rows)| cell(rows).is_some());
        let columns: Vec<&Column> = columns.iter().filter(used).collect();
        let line = |(name, rows): &Group<'_>| {
            let cells = columns.iter().map(|(_, cell)| cell(rows).unwrap_or_default());
            std::iter::once(name.clone()).chain(cells).collect()
        };
        let header = std::iter::once(corner).chain(columns.iter().map(|&&(heading, _)| heading));
        Self {
            header: header.map(String::from).collect(),
            lines: groups.iter().map(line).collect(),
        }
    }

    pub fn markdown(self) -> String {
        let header: Vec<&str> = self.header.iter().map(String::as_str).collect();
        abft_report::table(&header, 1, self.lines)
    }

    /// Aligned columns, for a terminal.
    pub fn text(&self) -> String {
        let lines = || std::iter::once(&self.header).chain(&self.lines);
        let cell = |(column, cell): (usize, &String)| {
            let width = lines().map(|line| line[column].chars().count()).max().unwrap_or(0);
            if column == 0 { format!("{cell:width$}") } else { format!("  {cell:>width$}") }
        };
        lines().map(|line| line.iter().enumerate().map(cell).collect::<String>() + "\n").collect()
    }
}

/// The groups that share a suite and a kind of data, in the order of their first rows.
fn groups<'a>(rows: impl Iterator<Item = &'a Row>) -> Vec<Group<'a>> {
    let mut groups: Vec<Group<'a>> = Vec::new();
    for row in rows {
        let note = if row.prefetch { "" } else { ", no prefetch" };
        let name = format!("`{}`, `{}`{note}", row.suite, row.data);
        match groups.iter_mut().find(|(other, _)| *other == name) {
            Some((_, rows)) => rows.push(row),
            None => groups.push((name, vec![row])),
        }
    }
    groups
}

/// A table each for the models, the layers, the lookups and the cliffs, as far as there are rows.
pub fn tables(rows: &[Row]) -> Vec<Table> {
    let family = |row: &Row| match &*row.suite {
        "gemm" | "linear" | "dlrm" | "thin" => "Layers",
        "cliffs" | "torchrec" => "Options",
        "models" => "Models",
        _ => "Tables",
    };
    let table = |name| {
        let groups = groups(rows.iter().filter(|row| family(row) == name));
        (!groups.is_empty()).then(|| Table::new(name, &COLUMNS, &groups))
    };
    ["Models", "Layers", "Tables", "Options"].into_iter().filter_map(table).collect()
}
