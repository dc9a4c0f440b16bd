//! Runs x86-64 programs on a CPU with AVX-512. QEMU has none, so this boots Linux in Bochs.

use crate::shell::{Run, cache, command, need};
use anyhow::{Context, Result, ensure};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

const PACKAGES: &str =
    "bochs bochs-term bochsbios vgabios isolinux syslinux-common xorriso busybox-static cpio";

/// The features that are turned off are those that Bochs and Linux disagree on.
const BOOT_LOADER: &str = "default linux\nlabel linux\nkernel /vmlinuz\nappend initrd=/initrd quiet \
    noxsaves clearcpuid=xsaves,xsavec,pku,fsrm nopku mitigations=off nokaslr cryptomgr.notests\n";

const MACHINE: &str = "megs: 1024
romimage: file=/usr/share/bochs/BIOS-bochs-latest
vgaromimage: file=/usr/share/vgabios/vgabios.bin
ata0-master: type=cdrom, path=boot.iso, status=inserted
boot: cdrom
com1: enabled=1, mode=file, dev=serial
display_library: term
clock: sync=none
sound: driver=dummy
speaker: enabled=0
log: log
";

/// Makes the boot disc and runs the guest. Bochs wants a terminal, and fails on a clean power-off,
/// so the guest's last line is the verdict. It draws the guest's display on a second terminal, whose
/// name it prints, and stops for good once that one's buffer is full: `drain` keeps it empty.
const BOOT: &str = r#"set -e
(cd root && find . | cpio --quiet -o -H newc) >iso/initrd
xorriso -as mkisofs -quiet -o boot.iso -b isolinux.bin -no-emul-boot -boot-load-size 4 \
    -boot-info-table iso 2>xorriso.log
ulimit -t $CPU_SECONDS
drain() {
    until display=$(grep -aom1 '/dev/pts/[0-9]*"' screen); do sleep 0.2; done
    exec <"${display%?}"
    stty raw -echo
    exec cat
}
drain >/dev/null 2>&1 &
TERM=xterm script -qec 'timeout --foreground -s KILL 1h bochs -q -f bochsrc -rc debugger' \
    /dev/null >screen 2>&1 || true
kill $! 2>/dev/null || true"#;

/// A guest that hangs keeps Bochs busy, so a limit on CPU time ends it. Unlike one on the clock,
/// this does not depend on what else runs. The tests take about 10 minutes on a busy Zen 3.
const CPU_SECONDS: u32 = 2400;

const DONE: &str = "guest-exit ";

/// Debian's kernel, unpacked into the cache. The host's boot files stay as they are.
fn kernel() -> Result<PathBuf> {
    // Guests start together, and one download serves them all.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock();
    let kernel = cache()?.join("vmlinuz");
    if !kernel.exists() {
        fs::create_dir_all(cache()?)?;
        let work = tempfile::tempdir_in(cache()?)?;
        let script = "apt-get download -qq $(apt-cache depends linux-image-cloud-amd64 \
            | awk '/Depends: linux-image/ {print $2}') && dpkg -x *.deb . && mv boot/vmlinuz-* ../vmlinuz";
        let fetched = command("sh", "-c").arg(script).current_dir(&work).run();
        fetched
            .with_context(|| format!("put a Linux kernel for x86-64 at {}", kernel.display()))?;
    }
    Ok(kernel)
}

fn install(from: &Path, to: &Path) -> Result<()> {
    fs::create_dir_all(to.parent().context("no folder")?)?;
    fs::copy(from, to).with_context(|| format!("no {}: install {PACKAGES}", from.display()))?;
    Ok(())
}

/// Fills the guest's root folder: the programs, their libraries, and an `init` that runs them.
fn populate(root: &Path, programs: &[PathBuf], environment: &str, args: &str) -> Result<()> {
    install(Path::new("/bin/busybox"), &root.join("bin/busybox"))?;
    let mut calls = Vec::new();
    for (number, program) in programs.iter().enumerate() {
        install(program, &root.join(format!("program{number}")))?;
        let libraries = command("ldd", "").arg(program).env_remove("LD_LIBRARY_PATH").text()?;
        for library in libraries.split_whitespace().filter(|word| word.starts_with('/')) {
            install(Path::new(library), &root.join(&library[1..]))?;
        }
        calls.push(format!("{environment} /program{number} {args}"));
    }
    let init = format!(
        "#!/bin/busybox sh\n/bin/busybox --install /bin\nmkdir -p /proc /dev /tmp\n\
         mount -t proc none /proc\nmount -t devtmpfs none /dev\n\
         ({}) >/out 2>&1\nstatus=$?\n(cat /out; echo; echo {DONE}$status) >/dev/ttyS0\n\
         sleep 1\npoweroff -f\n",
        calls.join(" && ")
    );
    fs::write(root.join("init"), init)?;
    Ok(fs::set_permissions(root.join("init"), fs::Permissions::from_mode(0o755))?)
}

/// Runs each program with `environment` and `args` on the CPU `model`, and returns their output.
pub fn run(model: &str, programs: &[PathBuf], environment: &str, args: &str) -> Result<String> {
    ensure!(cfg!(target_arch = "x86_64"), "the Bochs guest is put together on an x86-64 host only");
    for tool in ["bochs", "xorriso", "cpio"] {
        need(tool, PACKAGES)?;
    }
    let folder = tempfile::tempdir()?;
    let work = folder.path();
    populate(&work.join("root"), programs, environment, args)?;
    install(&kernel()?, &work.join("iso/vmlinuz"))?;
    install(Path::new("/usr/lib/ISOLINUX/isolinux.bin"), &work.join("iso/isolinux.bin"))?;
    let loader = Path::new("/usr/lib/syslinux/modules/bios/ldlinux.c32");
    install(loader, &work.join("iso/ldlinux.c32"))?;
    fs::write(work.join("iso/isolinux.cfg"), BOOT_LOADER)?;
    let cpu = format!("cpu: model={model}, ips=50000000, ignore_bad_msrs=1\n");
    fs::write(work.join("bochsrc"), cpu + MACHINE)?;
    fs::write(work.join("debugger"), "continue\n")?;
    let mut shell = command("sh", "-c");
    shell.arg(BOOT).env("CPU_SECONDS", CPU_SECONDS.to_string()).current_dir(work).text()?;

    let read = |name: &str| {
        String::from_utf8_lossy(&fs::read(work.join(name)).unwrap_or_default()).replace('\r', "")
    };
    let serial = read("serial");
    let (output, status) = serial.rsplit_once(DONE).with_context(|| {
        let log = read("log");
        let last: Vec<&str> = log.lines().rev().take(5).collect();
        format!("the guest did not finish in {CPU_SECONDS} s of CPU; Bochs last said {last:#?}")
    })?;
    ensure!(status.trim() == "0", "the guest exited with {}:\n{output}", status.trim());
    Ok(output.to_owned())
}
