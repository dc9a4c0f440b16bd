//! Where a figure comes from: the CPU and the commit.

use std::process::Command;

/// The CPU's name, with its family and model where Linux gives them, since virtual machines blur it.
pub fn cpu() -> String {
    let info = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let field = |name: &str| {
        let mut fields = info.lines().filter_map(|line| line.split_once(':'));
        fields.find(|(key, _)| key.trim() == name).map(|(_, value)| value.trim())
    };
    match (field("model name"), field("cpu family"), field("model")) {
        (Some(name), Some(family), Some(model)) => {
            format!("{name} (family {family}, model {model})")
        }
        _ => format!("an {} CPU", std::env::consts::ARCH),
    }
}

/// What people call the CPU that [`cpu`] has described, or else that description.
pub fn usual_name(cpu: &str) -> &str {
    let numbers = || {
        let (family, model) =
            cpu.strip_suffix(')')?.split_once("(family ")?.1.split_once(", model ")?;
        Some((family.parse::<u32>().ok()?, model.parse::<u32>().ok()?))
    };
    match numbers() {
        Some((23, 0x30..)) => "Zen 2",
        Some((25, 0x10..=0x1f | 0x60..=0x7f | 0xa0..=0xaf)) => "Zen 4",
        Some((25, _)) => "Zen 3",
        Some((26, ..0x50)) => "Zen 5",
        Some((6, 106)) => "Ice Lake",
        Some((6, 143)) => "Sapphire Rapids",
        Some((6, 207)) => "Emerald Rapids",
        _ => cpu,
    }
}

/// The commit that is checked out. It ends in `+changes` if any file differs from it, other than the
/// docs and the results that a measurement writes itself.
pub fn commit() -> String {
    let git = |words: &str| {
        let output = Command::new("git").args(words.split(' ')).current_dir(crate::root()).output();
        let output = output.ok().filter(|output| output.status.success())?;
        Some(String::from_utf8_lossy(&output.stdout).trim().to_owned())
    };
    let changes = git("status --porcelain -- . :!docs :!README.md :!benches/results");
    match (git("rev-parse --short=7 HEAD"), changes) {
        (Some(commit), Some(changes)) if changes.is_empty() => commit,
        (Some(commit), _) => format!("{commit}+changes"),
        (None, _) => "unknown".into(),
    }
}

/// This CPU and this commit, as in "on Zen 3 at commit `1a2b3c4`".
pub fn origin() -> String {
    format!("on {} at commit `{}`", usual_name(&cpu()), commit())
}

#[test]
fn known_cpus_get_their_usual_names() {
    assert_eq!(usual_name("AMD EPYC (family 25, model 1)"), "Zen 3");
    assert_eq!(usual_name("AMD EPYC (family 25, model 17)"), "Zen 4");
    assert_eq!(usual_name("an aarch64 CPU"), "an aarch64 CPU");
}
