//! Builds a plan's packs from the local store, and writes those that are new.

use std::collections::HashSet;

use super::format::{MAX_PACK, PACK_MAGIC, Pack, decode_index, encode_index};
use crate::basics::digest::{Blake3, Key};
use crate::error::{Error, Result};
use crate::fetch::Need;
use crate::plan::{PackageId, Plan};
use crate::registry::{Writer, layout};
use crate::store::Store;

/// Only archives up to this size are packed. A larger one is worth a request of its own.
const SMALL_BLOB: u64 = 256 << 10;
/// A pack is closed at the first subtree boundary past this size. Larger packs save requests, and
/// make a reader of one subtree wait for others.
const TARGET_PACK: u64 = 4 << 20;
/// Packs of other branches stay in the index until it has this many times the members of ours.
const INDEX_SLACK: usize = 4;

/// What building a plan's packs has done.
#[derive(Default)]
pub(crate) struct Packed {
    /// The number of new packs.
    pub(crate) written: usize,
    /// The size of the new packs.
    pub(crate) bytes: u64,
    /// The number of earlier packs that still serve the plan.
    pub(crate) kept: usize,
    /// The number of packages whose archive is in a new or a kept pack.
    pub(crate) covered: usize,
    /// The number of packages that the store does not have.
    pub(crate) absent: usize,
}

/// Packs those of the plan's listings and small archives that no kept pack has, and updates the project's index.
pub(crate) async fn build(plan: &Plan, store: &Store, writer: &Writer) -> Result<Packed> {
    let name = plan.name.as_deref().ok_or_else(|| {
        Error::other("packs are filed under the project's name, and this project has none").hint("give it a `name`")
    })?;
    let index_path = layout::pack_index(name);
    let listed = writer.get(&index_path).await?.and_then(|bytes| decode_index(&bytes)).unwrap_or_default();
    let archives: HashSet<_> = plan.packages.iter().map(|package| package.digest.key()).collect();
    let listings: HashSet<_> =
        plan.packages.iter().filter_map(|package| Some(Key(package.published_listing()?.0))).collect();
    let is_ours = |key: &Key| archives.contains(key) || listings.contains(key);

    let mut ours = Vec::new();
    let mut gone = HashSet::new();
    for pack in listed {
        // A pack that is mostly stale is left for whoever still needs it, and its members are packed anew.
        let our_members = pack.members.iter().filter(|(key, _)| is_ours(key)).count();
        if our_members * 2 < pack.members.len() {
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
                    Need::Listing => package.published_listing().map(|hash| Key(hash.0)),
                    Need::Contents => Some(package.digest.key()),
                };
                let Some(key) = key else { continue };
                if !packed.insert(key) {
                    continue;
                }
                let bytes = match kind {
                    Need::Listing => store.listing(package)?.map(|listing| listing.as_bytes().to_vec()),
                    Need::Contents => store.read_blob(package, SMALL_BLOB)?,
                };
                let Some(bytes) = bytes.filter(|bytes| (bytes.len() as u64) < MAX_PACK / 2) else { continue };
                if (builder.bytes.len() + bytes.len()) as u64 > MAX_PACK {
                    builder.flush(writer, &mut ours, &mut summary).await?;
                }
                builder.members.push((key, bytes.len() as u32));
                builder.bytes.extend(bytes);
            }
            if kind == Need::Contents && builder.bytes.len() as u64 >= TARGET_PACK {
                builder.flush(writer, &mut ours, &mut summary).await?;
            }
        }
        builder.flush(writer, &mut ours, &mut summary).await?;
    }
    let members = ours.iter().flat_map(|pack| &pack.members).map(|(key, _)| key);
    let covered: HashSet<_> = members.filter(|key| archives.contains(key)).collect();
    summary.covered = covered.len();
    if summary.written > 0 || !gone.is_empty() {
        writer.update(&index_path, |old| Ok(Some(encode_index(&merge(&ours, old, &gone))))).await?;
    }
    Ok(summary)
}

/// Lists the packs of the new index: ours, and then as many of the `old` index's others as are worth a client's
/// download.
fn merge(ours: &[Pack], old: Option<&[u8]>, gone: &HashSet<Blake3>) -> Vec<Pack> {
    let our_members: usize = ours.iter().map(|pack| pack.members.len()).sum();
    let mut room = (our_members * (INDEX_SLACK - 1)).max(4096);
    let mut merged = ours.to_vec();
    for pack in old.and_then(decode_index).unwrap_or_default() {
        let is_other = !gone.contains(&pack.hash) && ours.iter().all(|our| our.hash != pack.hash);
        if is_other && pack.members.len() <= room {
            room -= pack.members.len();
            merged.push(pack);
        }
    }
    merged
}

/// Groups each package with the first package that needs it, directly or not. The packages that nothing needs go first,
/// so that they bring their whole subtrees.
fn subtrees(plan: &Plan) -> Vec<Vec<PackageId>> {
    let needed: HashSet<_> = plan.dependencies.iter().flatten().collect();
    let mut tops: Vec<_> = plan.ids().collect();
    tops.sort_by_key(|id| (needed.contains(id), &plan.package(*id).name, &plan.package(*id).version));
    let mut seen = HashSet::new();
    let mut subtrees = Vec::with_capacity(tops.len());
    for top in tops {
        let mut subtree = Vec::new();
        plan.walk(&[top], |id| {
            let is_new = seen.insert(id);
            if is_new {
                subtree.push(id);
            }
            is_new
        });
        subtrees.push(subtree);
    }
    subtrees
}

/// Collects the members of one pack in memory.
struct PackBuilder {
    kind: Need,
    members: Vec<(Key, u32)>,
    bytes: Vec<u8>,
}

impl PackBuilder {
    fn new(kind: Need) -> Self {
        Self { kind, members: Vec::new(), bytes: PACK_MAGIC.to_vec() }
    }

    /// Uploads the members so far as a pack, adds that to `packs`, and starts an empty one.
    async fn flush(&mut self, writer: &Writer, packs: &mut Vec<Pack>, summary: &mut Packed) -> Result<()> {
        let Self { kind, members, bytes } = std::mem::replace(self, Self::new(self.kind));
        // A pack of one saves no request.
        if members.len() < 2 {
            return Ok(());
        }
        let hash = Blake3::of(&bytes);
        summary.written += 1;
        summary.bytes += bytes.len() as u64;
        writer.put(&layout::pack(hash), bytes).await?;
        packs.push(Pack { hash, kind, members });
        Ok(())
    }
}
