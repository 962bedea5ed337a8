//! Builds a plan's packs from the local store, and writes those that are new.

use std::collections::HashSet;

use super::format::{MAX_PACK, PACK_MAGIC, Pack, decode_index, encode_index};
use crate::basics::digest::{Blake3, Key};
use crate::error::{Error, Result};
use crate::fetch::Need;
use crate::plan::{PackageId, Plan};
use crate::registry::{Writer, layout};
use crate::store::Store;

/// A larger archive is worth a request of its own.
const SMALL_BLOB: u64 = 256 << 10;
/// A pack is closed at the first subtree boundary past this size. Larger packs save requests, and
/// make a reader of one subtree wait for others.
const TARGET_PACK: u64 = 4 << 20;
/// Packs of other branches stay in the index until it has this many times the members of ours.
const INDEX_SLACK: usize = 4;

#[derive(Default)]
pub(crate) struct Packed {
    pub(crate) written: usize,
    pub(crate) bytes: u64,
    pub(crate) kept: usize,
    /// Packages whose archive is in one of those packs.
    pub(crate) covered: usize,
    /// Packages that the store does not have.
    pub(crate) absent: usize,
}

pub(crate) async fn build(plan: &Plan, store: &Store, writer: &Writer) -> Result<Packed> {
    let name = plan.name.as_deref().ok_or_else(|| {
        Error::other("packs are filed under the project's name, and this project has none").hint("give it a `name`")
    })?;
    let index_path = layout::pack_index(name);
    let listed = writer.get(&index_path).await?.and_then(|bytes| decode_index(&bytes)).unwrap_or_default();
    let archives: HashSet<_> = plan.packages.iter().map(|package| package.digest.key()).collect();
    let listings: HashSet<_> = plan.packages.iter().filter_map(|package| Some(Key(package.listing?.0))).collect();
    let is_ours = |key: &Key| archives.contains(key) || listings.contains(key);

    let (mut ours, mut gone) = (Vec::new(), HashSet::new());
    for pack in listed {
        // One that is mostly stale is left for whoever still needs it, and its members packed anew.
        if pack.members.iter().filter(|(key, _)| is_ours(key)).count() * 2 < pack.members.len() {
            continue;
        }
        if writer.is_intact(&layout::pack(pack.hash), pack.size(), pack.hash).await? {
            ours.push(pack);
        } else {
            gone.insert(pack.hash);
        }
    }
    let mut summary = Packed {
        kept: ours.len(),
        absent: plan.archives().filter(|package| !store.has(package)).count(),
        ..Packed::default()
    };
    let mut packed: HashSet<_> = ours.iter().flat_map(|pack| &pack.members).map(|&(key, _)| key).collect();
    for kind in [Need::Listing, Need::Contents] {
        let mut builder = PackBuilder::new(kind);
        for subtree in subtrees(plan) {
            for package in subtree.into_iter().map(|id| plan.package(id)) {
                let key = match kind {
                    Need::Listing => package.listing.map(|hash| Key(hash.0)),
                    Need::Contents => Some(package.digest.key()),
                };
                let Some(key) = key.filter(|&key| packed.insert(key)) else { continue };
                let bytes = match kind {
                    Need::Listing => store.listing(package)?.map(|listing| listing.as_bytes().to_vec()),
                    Need::Contents => store.read_blob(package, SMALL_BLOB)?,
                };
                let Some(bytes) = bytes.filter(|bytes| (bytes.len() as u64) < MAX_PACK / 2) else { continue };
                if (builder.bytes.len() + bytes.len()) as u64 > MAX_PACK {
                    ours.extend(builder.flush(writer, &mut summary).await?);
                }
                builder.members.push((key, bytes.len() as u32));
                builder.bytes.extend(bytes);
            }
            if kind == Need::Contents && builder.bytes.len() as u64 >= TARGET_PACK {
                ours.extend(builder.flush(writer, &mut summary).await?);
            }
        }
        ours.extend(builder.flush(writer, &mut summary).await?);
    }
    summary.covered = ours
        .iter()
        .flat_map(|pack| &pack.members)
        .map(|(key, _)| key)
        .filter(|key| archives.contains(key))
        .collect::<HashSet<_>>()
        .len();
    if summary.written > 0 || !gone.is_empty() {
        writer.update(&index_path, |old| Ok(Some(encode_index(&merge(&ours, old, &gone))))).await?;
    }
    Ok(summary)
}

/// Our packs, then as many of the others as are worth a client's download.
fn merge(ours: &[Pack], old: Option<&[u8]>, gone: &HashSet<Blake3>) -> Vec<Pack> {
    let mut room = (ours.iter().map(|pack| pack.members.len()).sum::<usize>() * (INDEX_SLACK - 1)).max(4096);
    let others = old.and_then(decode_index).unwrap_or_default().into_iter();
    let others = others.filter(|pack| !gone.contains(&pack.hash) && ours.iter().all(|our| our.hash != pack.hash));
    let fits = |pack: &Pack| room.checked_sub(pack.members.len()).map(|left| room = left).is_some();
    ours.iter().cloned().chain(others.filter(fits)).collect()
}

/// Each package once, grouped with the first package that needs it, directly or not. Those that
/// nothing needs go first, so that they bring their whole subtrees.
fn subtrees(plan: &Plan) -> Vec<Vec<PackageId>> {
    let needed: HashSet<_> = plan.dependencies.iter().flatten().collect();
    let mut tops: Vec<_> = plan.ids().collect();
    tops.sort_by_key(|id| (needed.contains(id), &plan.package(*id).name, &plan.package(*id).version));
    let mut seen = HashSet::new();
    let subtree = |top| {
        let mut subtree = Vec::new();
        plan.walk(&[top], |id| {
            seen.insert(id) && {
                subtree.push(id);
                true
            }
        });
        subtree
    };
    tops.into_iter().map(subtree).collect()
}

struct PackBuilder {
    kind: Need,
    members: Vec<(Key, u32)>,
    bytes: Vec<u8>,
}

impl PackBuilder {
    fn new(kind: Need) -> Self {
        Self { kind, members: Vec::new(), bytes: PACK_MAGIC.to_vec() }
    }

    async fn flush(&mut self, writer: &Writer, summary: &mut Packed) -> Result<Option<Pack>> {
        let Self { kind, members, bytes } = std::mem::replace(self, Self::new(self.kind));
        // A pack of one saves no request.
        if members.len() < 2 {
            return Ok(None);
        }
        let hash = Blake3::of(&bytes);
        summary.written += 1;
        summary.bytes += bytes.len() as u64;
        writer.put(&layout::pack(hash), bytes).await?;
        Ok(Some(Pack { hash, kind, members }))
    }
}
