//! What the decoders of records and graphs promise for any bytes at all, beside the fuzz targets of the rules.

use std::path::Path;

use kbh_store::Store;

use crate::model::body::sample;
use crate::model::codec;
use crate::model::fact::Observation;
use crate::model::graph::{Head, Plan};
use crate::model::path;
use crate::model::record::Record;

/// What is decoded stays in the object tree, and has only ids that lead somewhere. It returns whether anything was.
pub fn records(bytes: &[u8], scratch: &Path) -> bool {
    codec::decode_start_of_list::<Observation>(bytes, "observations");
    let is_inside = |path: &[u8]| path.starts_with(b"/obj/") && path::absolute(b"", path) == path;
    if let Some(record) = Record::decode(bytes) {
        record.request();
        assert!(record.changes.iter().all(|(path, _)| is_inside(path)));
        return true;
    } else if let Some(head) = Head::decode(bytes) {
        assert!(head.tree.keys().all(|path| is_inside(path)) && head.plan_inputs <= head.inputs.len());
        return true;
    }
    let store = || {
        // Each input would leave some blobs behind.
        let _ = std::fs::remove_dir_all(scratch.join("blobs"));
        Store::open(scratch).unwrap()
    };
    let loaded = sample::with_part(store, bytes).and_then(|(store, head)| sample::load_plan(&store, head));
    let Some((Plan { steps, makes, .. }, tables)) = loaded else { return false };
    assert!(steps.iter().all(|step| {
        tables.inputs.has_all(&step.inputs)
            && tables.paths.has_all(&step.touches)
            && tables.facts.has_all(&step.facts)
            && step.make.is_none_or(|make| usize::from(make) < makes.len())
    }));
    true
}
