//! Criterion benchmarks: `cargo bench --features bench-internals --bench hot_paths`.

fn main() {
    let mut criterion = criterion::Criterion::default().configure_from_args();
    mochi::hot_paths(|name, work| _ = criterion.bench_function(name, |bencher| bencher.iter(&mut *work)));
    criterion.final_summary();
}
