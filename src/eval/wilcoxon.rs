//! The Wilcoxon signed-rank test.

use std::f64::consts::SQRT_2;

/// The exact distribution takes cubic time, and by this size the normal one is as good.
const MAX_EXACT_PAIRS: usize = 200;
/// Percentages that are equal on paper can differ in their last bits, and must still tie.
const RESOLUTION: f64 = 1e-9;

#[derive(Debug, PartialEq)]
pub struct SignedRank {
    pub higher: usize,
    pub lower: usize,
    /// Two-sided.
    pub p_value: f64,
}

/// Zeros are dropped, as Wilcoxon did, and equal magnitudes share their mean rank.
pub fn signed_rank(differences: impl IntoIterator<Item = f64>) -> SignedRank {
    let mut differences: Vec<i64> = (differences.into_iter())
        .map(|difference| (difference / RESOLUTION).round() as i64)
        .filter(|difference| *difference != 0)
        .collect();
    differences.sort_by_key(|difference| difference.abs());

    // Ranks are doubled, so that a shared one is still a whole number.
    let mut ranks = Vec::new();
    for tied in differences.chunk_by(|a, b| a.abs() == b.abs()) {
        let rank = 2 * ranks.len() + tied.len() + 1;
        ranks.extend(std::iter::repeat_n(rank, tied.len()));
    }
    let positive: Vec<usize> = (ranks.iter().zip(&differences))
        .filter_map(|(rank, difference)| (*difference > 0).then_some(*rank))
        .collect();
    let positive_sum: usize = positive.iter().sum();
    let smaller_sum = positive_sum.min(ranks.iter().sum::<usize>() - positive_sum);
    let tail = if ranks.len() <= MAX_EXACT_PAIRS {
        exact_tail(&ranks, smaller_sum)
    } else {
        normal_tail(&ranks, smaller_sum)
    };
    SignedRank {
        higher: positive.len(),
        lower: ranks.len() - positive.len(),
        p_value: (2.0 * tail).min(1.0),
    }
}

/// The chance that the ranks which a fair coin picks add up to at most `limit`.
fn exact_tail(ranks: &[usize], limit: usize) -> f64 {
    let mut chances = vec![0.0; limit + 1];
    chances[0] = 1.0;
    for &rank in ranks {
        for sum in (0..=limit).rev() {
            let picked = sum.checked_sub(rank).map_or(0.0, |rest| chances[rest]);
            chances[sum] = (chances[sum] + picked) / 2.0;
        }
    }
    chances.iter().sum()
}

/// Taking the variance from the ranks themselves corrects it for ties.
fn normal_tail(ranks: &[usize], limit: usize) -> f64 {
    let halves = || ranks.iter().map(|&rank| rank as f64 / 2.0);
    let mean: f64 = halves().sum();
    let variance: f64 = halves().map(|half| half * half).sum();
    libm::erfc((mean - limit as f64) / variance.sqrt() / SQRT_2) / 2.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn five_wins_are_two_of_the_32_sign_patterns() {
        assert_eq!(signed_rank([1.0, 2.0, 3.0, 4.0, 5.0]).p_value, 2.0 / 32.0);
    }

    #[test]
    fn a_loss_weighs_as_much_as_its_rank() {
        // Of the subsets of 1 to 5, only {}, {1} and {2} add up to at most 2.
        assert_eq!(signed_rank([1.0, -2.0, 3.0, 4.0, 90.0]).p_value, 6.0 / 32.0);
    }

    #[test]
    fn zeros_are_dropped_and_ties_share_a_rank() {
        // The ranks are 1.5, 1.5, 3 and 4; three subsets add up to at most 1.5.
        let expected = SignedRank {
            higher: 3,
            lower: 1,
            p_value: 6.0 / 16.0,
        };
        assert_eq!(signed_rank([0.0, 0.1 + 0.2, -0.3, 2.0, 3.0]), expected);
    }

    #[test]
    fn equal_runs_do_not_differ() {
        assert_eq!(signed_rank([0.0, 0.0]).p_value, 1.0);
    }

    #[test]
    fn a_large_sample_of_ties_is_a_sign_test() {
        // 220 heads in 400 throws lie two standard deviations from the mean.
        let throws = (0..400).map(|throw| if throw < 220 { 1.0 } else { -1.0 });
        assert!((signed_rank(throws).p_value - 0.0455).abs() < 1e-4);
    }
}
