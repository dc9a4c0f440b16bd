//! The C library: installing it, and `cargo xtask ci c`, which uses it as a C program would.

mod consumers;
mod inspect;
pub mod install;

use crate::cross::toolchain::built_as_tested;
use crate::shell::{Run, command, join};
use anyhow::Result;

/// `companions` are other packages to build with it, so that all share one build of the kernels.
pub fn ci(companions: &str) -> Result<()> {
    command(built_as_tested("abft-header")?, "--check").run()?;
    let folder = tempfile::tempdir()?;
    // A space in the prefix has to survive the pkg-config file.
    let (work, prefix) = (folder.path(), folder.path().join("the prefix"));
    install::run(&install::Args::at(&prefix), companions)?;
    inspect::header(&prefix, work)?;
    inspect::shared_library(&prefix)?;
    inspect::quotations()?;
    std::thread::scope(|scope| {
        let peer = scope.spawn(|| consumers::fbgemm(&prefix, work));
        let linked =
            consumers::cmake(&prefix, work).and_then(|()| consumers::all_static(&prefix, work));
        linked.and(join(peer))
    })?;
    crate::ranker::run(&prefix, work)
}
