//! The command, as an operator runs it.
#![cfg(target_os = "linux")]

use std::io::{BufRead, BufReader, Read};
use std::process::{Command, Stdio};

fn scanner(words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_abft-scan"));
    command.args(words.split_whitespace()).env_remove("ABFT_BACKEND");
    command
}

fn scan(words: &str) -> (i32, String) {
    let output = scanner(words).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

fn cpus() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap().iter().map(|cpu| cpu.id).take(2).collect()
}

#[test]
fn a_healthy_machine_passes() {
    let (status, text) = scan("--duration 1s --memory 2MiB");
    assert_eq!(status, 0, "{text}");
    assert!(text.contains("PASS") && !text.contains("injected"), "{text}");
}

#[test]
fn each_kind_of_fault_is_told_apart_and_replays() {
    // A second opinion needs a second CPU.
    let &[other, bad] = &cpus()[..] else { return eprintln!("skipped: only one CPU") };
    let kinds = [
        ("core", "bad core"),
        ("silent", "bad core"),
        ("transient", "transient"),
        ("memory", "corrupted memory"),
    ];
    for ((kind, diagnosis), case) in
        kinds.into_iter().flat_map(|kind| [0, 1, 3].map(|case| (kind, case)))
    {
        let mut words = format!(
            "--memory 1MiB --fail-fast --seed 5 --case {case} --cpus {other},{bad} --inject {bad} --inject-kind {kind}"
        );
        for _ in 0..2 {
            let (status, text) = scan(&words);
            assert_eq!(status, 1, "{text}");
            let line = text.lines().find(|line| line.starts_with("FAULT")).unwrap();
            assert!(line.starts_with(&format!("FAULT (injected) on CPU {bad},")), "{text}");
            assert!(
                line.ends_with(diagnosis) && !text.contains(&format!("on CPU {other},")),
                "{text}"
            );
            assert!(text.contains(", xor 0x"), "{text}");
            words =
                text.split("to replay: abft-scan").nth(1).unwrap().lines().next().unwrap().into();
        }
    }
}

#[test]
fn bad_usage_is_named() {
    for (words, cause) in [
        ("--duration soon", "soon"),
        ("--duration 0s", "0s"),
        ("--duration -5s", "-5s"),
        ("--duration 9999999years", "365 days"),
        ("--cpus 3-1", "3-1"),
        ("--cpus 0-18446744073709551615", "may use only"),
        ("--memory 12", "1MiB"),
        ("--memory 9PiB", "9PiB"),
        ("--backend sse", "sse"),
        ("--inject 99999", "99999"),
        ("--format xml", "xml"),
    ] {
        let (status, text) = scan(words);
        assert!(status == 64 && text.contains(cause), "{words}: {status} {text}");
    }
    let lacking = if cfg!(target_arch = "aarch64") { "avx2" } else { "neon" };
    assert_eq!(scan(&format!("--backend {lacking}")).0, 64);
    assert_eq!(scan("--help").0, 0);
}

#[test]
fn a_signal_ends_it_with_a_whole_report() {
    for signal in ["INT", "TERM"] {
        let mut child =
            scanner("--duration 1h --memory 1MiB").stdout(Stdio::piped()).spawn().unwrap();
        let (mut out, mut text) = (BufReader::new(child.stdout.take().unwrap()), String::new());
        out.read_line(&mut text).unwrap();
        Command::new("sh")
            .args(["-c", &format!("kill -{signal} {}", child.id())])
            .status()
            .unwrap();
        out.read_to_string(&mut text).unwrap();
        assert_eq!(child.wait().unwrap().code(), Some(2));
        assert!(text.contains("faults") && text.contains(&format!("by SIG{signal}")), "{text}");
    }
}

#[test]
fn a_lone_core_that_passes_its_own_check_is_caught() {
    let cpu = cpus()[0];
    let (status, text) = scan(&format!(
        "--memory 1MiB --fail-fast --cpus {cpu} --inject {cpu} --inject-kind silent"
    ));
    assert!(status == 1 && text.contains("its own check passed"), "{text}");
}
