//! RFC 2698's two-rate, three-colour marker.

use p4k_artifact::state::MeterRates;
use p4k_ir::Colour;

/// Tokens are counted in billionths, so that a nanosecond earns a whole number of them.
const SCALE: u128 = 1_000_000_000;

#[derive(Clone, Debug)]
pub struct Marker {
    rates: MeterRates,
    committed: u128,
    peak: u128,
    refilled_at: u64,
}

impl Marker {
    /// Both buckets start full.
    pub fn new(rates: MeterRates, now: u64) -> Self {
        let full = |burst| u128::from(burst) * SCALE;
        Self { rates, committed: full(rates.committed_burst), peak: full(rates.peak_burst), refilled_at: now }
    }

    /// Colours a packet that costs `amount` tokens. A change of rates starts the marker afresh.
    pub fn mark(&mut self, rates: MeterRates, now: u64, amount: u32, colour: Colour) -> Colour {
        if rates != self.rates {
            *self = Self::new(rates, now);
        }
        self.refill(now);

        let cost = u128::from(amount) * SCALE;
        if colour == Colour::Red || self.peak < cost {
            return Colour::Red;
        }

        self.peak -= cost;

        if colour == Colour::Yellow || self.committed < cost {
            return Colour::Yellow;
        }

        self.committed -= cost;
        Colour::Green
    }

    fn refill(&mut self, now: u64) {
        let elapsed = u128::from(now - self.refilled_at);
        let refilled = |tokens: u128, rate: u64, burst: u64| {
            tokens.saturating_add(elapsed * u128::from(rate)).min(u128::from(burst) * SCALE)
        };

        self.committed = refilled(self.committed, self.rates.committed_rate, self.rates.committed_burst);
        self.peak = refilled(self.peak, self.rates.peak_rate, self.rates.peak_burst);
        self.refilled_at = now;
    }
}

#[cfg(test)]
mod tests {
    use Colour::{Green, Red, Yellow};

    use super::*;

    const RATES: MeterRates =
        MeterRates { committed_rate: 1, committed_burst: 2, peak_rate: 2, peak_burst: 3 };
    const SECOND: u64 = 1_000_000_000;

    #[test]
    fn a_burst_turns_yellow_then_red_and_time_restores_it() {
        let mut marker = Marker::new(RATES, 0);
        let times = [0, 0, 0, 0, SECOND / 2 - 1, SECOND / 2, SECOND];
        let colours = times.map(|now| marker.mark(RATES, now, 1, Green));
        assert_eq!(colours, [Green, Green, Yellow, Red, Red, Yellow, Green]);
    }

    #[test]
    fn a_colour_never_improves_and_red_costs_nothing() {
        let mut marker = Marker::new(RATES, 0);
        let colours = [Red, Red, Yellow, Green, Green, Green].map(|colour| marker.mark(RATES, 0, 1, colour));
        assert_eq!(colours, [Red, Red, Yellow, Green, Green, Red]);
    }

    #[test]
    fn idle_time_earns_no_more_than_the_burst() {
        let mut marker = Marker::new(RATES, 0);
        assert_eq!(marker.mark(RATES, u64::MAX, 4, Green), Red);
        assert_eq!(marker.mark(RATES, u64::MAX, 3, Green), Yellow);
    }
}
