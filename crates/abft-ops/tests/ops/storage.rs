//! Saving and loading.

use crate::{backends, cases, fault, refused};
use abft_ops::InputErrorKind::Format;
use abft_ops::{
    Backend, Bags, Bits, EmbeddingBag, Error, Input, Linear, Options, RowFormat, Weights, inject,
};
use abft_testkit::{BagCase, LinearCase, seeded};

/// Files of format version 1. Every later release must open them.
const LAYER_V1: &[u8] = include_bytes!("../data/linear-v1.safetensors");
const TABLE_V1: &[u8] = include_bytes!("../data/embedding-bag-v1.safetensors");

fn layer() -> Linear {
    let builder = Linear::builder(Weights::nk(&[120_i8, 99, -128, 1, 2, 3], 2, 3));
    builder
        .scales(&[0.5, 2.0])
        .zero_points(&[0, 1])
        .bias(&[1.0, -1000.0])
        .relu(true)
        .build()
        .unwrap()
}

fn table() -> EmbeddingBag<'static> {
    let builder = EmbeddingBag::builder(RowFormat::fused(Bits::Four, 3)).pruning_map(&[1, -1, 0]);
    builder.quantize(&[0.0, 15.0, 4.0, 1.0, 31.0, 5.0]).unwrap()
}

#[test]
fn version_1_files_open_and_are_what_is_written_today() {
    for options in backends() {
        let (mut y, mut sums) = ([0.0; 2], [0.0_f32; 3]);
        Linear::from_bytes(LAYER_V1, options)
            .unwrap()
            .run_f32(Input::new(&[200_u8, 250, 10], 1), &mut y)
            .unwrap();
        let table = EmbeddingBag::borrow_bytes(TABLE_V1, options).unwrap();
        table.run(Bags::with_starts(&[0, 1, 2], &[0]), &mut sums).unwrap();
        assert_eq!((y, sums), ([23_736.0, 0.0], [1.0, 46.0, 9.0]));
    }
    assert_eq!(
        (layer().to_bytes().unwrap(), table().to_bytes().unwrap()),
        (LAYER_V1.into(), TABLE_V1.into())
    );
    let tensors = safetensors::SafeTensors::deserialize(LAYER_V1).unwrap();
    assert_eq!(tensors.tensor("weight").unwrap().data(), [120, 1, 99, 2, 128, 3]);
}

#[test]
fn files_do_not_depend_on_the_backend_and_lose_nothing() {
    let portable = Options::new().backend(Backend::Scalar);
    for (options, seed) in backends().into_iter().flat_map(|o| (0..cases(100)).map(move |s| (o, s)))
    {
        let case = LinearCase::generate(&mut seeded(seed));
        let saved = case.build(portable).unwrap().to_bytes().unwrap();
        let loaded = Linear::from_bytes(&saved, options).unwrap();
        assert!(case.run(&loaded).0 == case.expected() && loaded.to_bytes().unwrap() == saved);

        let case = BagCase::generate(&mut seeded(seed));
        let saved = case.build(portable).unwrap().to_bytes().unwrap();
        let loaded = EmbeddingBag::from_bytes(&saved, options).unwrap();
        assert!(case.run(&loaded).0 == case.expected() && loaded.to_bytes().unwrap() == saved);
    }
}

#[test]
fn every_truncation_and_every_altered_byte_is_refused() {
    type Load = fn(&[u8]) -> Result<(), Error>;
    let loaders: [(&[u8], Load); 2] = [
        (LAYER_V1, |bytes| Linear::from_bytes(bytes, Options::new()).map(drop)),
        (TABLE_V1, |bytes| EmbeddingBag::from_bytes(bytes, Options::new()).map(drop)),
    ];
    for (file, load) in loaders {
        for at in 0..file.len() {
            refused(load(&file[..at]), Format, "truncated");
            let mut altered = file.to_vec();
            altered[at] ^= 1 << (at % 8);
            refused(load(&altered), Format, if at > file.len() - 20 { "altered" } else { "" });
        }
        refused(load(&[file, &[0]].concat()), Format, "too long");
    }
    refused(Linear::from_bytes(TABLE_V1, Options::new()), Format, "\"abft-embedding-bag\"");
}

/// `file` with one edit of its header, and a CRC that matches again.
fn forged(file: &[u8], from: &str, to: &str) -> Vec<u8> {
    let (header, data) =
        file[8..file.len() - 4].split_at(usize::from(u16::from_le_bytes([file[0], file[1]])));
    let header = std::str::from_utf8(header).unwrap();
    assert!(header.contains(from), "{header}");
    let header = header.replace(from, to);
    let body = [&(header.len() as u64).to_le_bytes(), header.as_bytes(), data].concat();
    [&body[..], &(!abft_core::row::crc32c(!0, &body)).to_le_bytes()].concat()
}

#[test]
fn a_matching_crc_does_not_vouch_for_the_contents() {
    let layer = |from, to| Linear::from_bytes(&forged(LAYER_V1, from, to), Options::new());
    layer("true", "false").unwrap();
    refused(layer("\"version\":\"1\"", "\"version\":\"2\""), Format, "version is \"2\"");
    refused(layer("\"I8\"", "\"U8\""), Format, "is U8, expected I8");
    refused(layer("[3,2]", "[6]"), Format, "shape [6]");
    refused(layer("[3,2]", "[3000000000,2000000000]"), Format, "not valid");
    let table = |from, to| EmbeddingBag::from_bytes(&forged(TABLE_V1, from, to), Options::new());
    refused(table("fused", "tbe"), Format, "check words do not match");
    refused(table("\"dim\":\"3\"", "\"dim\":\"9\""), Format, "expected [rows, 17]");
}

#[test]
fn an_absurd_size_is_refused_from_the_header_alone() {
    let path = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    let header = r#"{"__metadata__":{"format":"abft-embedding-bag","version":"1"},
        "rows":{"dtype":"U8","shape":[1000000000000000],"data_offsets":[0,1000000000000000]}}"#;
    std::fs::write(&path, [&(header.len() as u64).to_le_bytes(), header.as_bytes()].concat())
        .unwrap();
    refused(EmbeddingBag::load(&path, Options::new()), Format, "declares 1000000000000");
    std::fs::write(&path, [0xff; 64]).unwrap();
    refused(Linear::load(&path, Options::new()), Format, "header of 18446744073709551615 bytes");
}

#[test]
fn a_failed_save_keeps_the_old_file_and_errors_name_the_path() {
    let folder = tempfile::tempdir().unwrap();
    let (path, mut table, mut layer) = (folder.path().join("table"), table(), layer());
    table.save(&path).unwrap();
    inject::flip_row(&mut table, 0, 0, 1).unwrap();
    inject::flip_weight(&mut layer, 0, 0, 1).unwrap();
    fault(table.save(&path));
    fault(layer.save(&path));
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1);

    let mut loaded = EmbeddingBag::load(&path, Options::new()).unwrap();
    assert_eq!(loaded.to_bytes().unwrap(), TABLE_V1);
    loaded.set_row_f32(1, &[0.0; 3]).unwrap();
    loaded.verify().unwrap();
    for missing in [folder.path().join("absent/file"), folder.path().into()] {
        for result in [Linear::load(&missing, Options::new()).map(drop), loaded.save(&missing)] {
            assert!(
                matches!(result, Err(Error::Io(e)) if e.to_string().contains(missing.to_str().unwrap()))
            );
        }
    }
}

#[cfg(unix)]
#[test]
fn saving_through_links_replaces_their_target() {
    use std::os::unix::fs::symlink;
    let folder = tempfile::tempdir().unwrap();
    let at = |name| folder.path().join(name);
    std::fs::create_dir(at("models")).unwrap();
    symlink("models/latest", at("current")).unwrap();
    symlink("v1", at("models/latest")).unwrap();
    // The first save creates the target, and the second replaces it.
    table().save(at("current")).unwrap();
    assert_eq!(std::fs::read(at("models/v1")).unwrap(), table().to_bytes().unwrap());
    layer().save(at("current")).unwrap();
    assert_eq!(std::fs::read(at("models/v1")).unwrap(), layer().to_bytes().unwrap());
    symlink("loop", at("loop")).unwrap();
    assert!(matches!(layer().save(at("loop")), Err(Error::Io(_))));
    assert!(["current", "models/latest", "loop"].into_iter().all(|name| at(name).is_symlink()));
}

#[cfg(unix)]
#[test]
fn saving_keeps_the_owner_the_group_and_the_mode() {
    use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
    let path = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    std::fs::set_permissions(&path, PermissionsExt::from_mode(0o640)).unwrap();
    if chown(&path, Some(1234), Some(5678)).is_err() {
        eprintln!("only the mode is tested: this user may not give a file away");
    }
    let access = || path.metadata().map(|file| (file.uid(), file.gid(), file.mode())).unwrap();
    let before = access();
    layer().save(&path).unwrap();
    assert_eq!(access(), before);
}
