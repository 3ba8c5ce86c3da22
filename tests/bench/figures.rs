//! Runs, their medians, and the line that compares two.

use std::env;

/// `RUNS=1` is for profiling.
pub fn runs() -> usize {
    env::var("RUNS").map_or(3, |runs| runs.parse().expect("RUNS is a number"))
}

pub fn percentile(mut figures: Vec<f64>, percent: usize) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() * percent / 100]
}

pub fn median(figures: Vec<f64>) -> f64 {
    percentile(figures, 50)
}

/// Measures the contenders by turns. Returns the median of each of their figures.
pub async fn by_turns<T: Copy, const C: usize, const N: usize>(
    contenders: [T; C],
    mut measure: impl AsyncFnMut(T) -> [f64; N],
) -> [[f64; N]; C] {
    let mut figures = contenders.map(|_| Vec::new());
    for _ in 0..runs() {
        for (one, figures) in contenders.into_iter().zip(&mut figures) {
            figures.push(measure(one).await);
        }
    }
    figures.map(|runs| std::array::from_fn(|index| median(runs.iter().map(|run| run[index]).collect())))
}

pub fn compare(what: &str, ours: f64, beside: &str, theirs: f64) {
    println!("{what}: {ours:.1}, beside {theirs:.1} for {beside}, so {:.2} times", ours / theirs);
}
