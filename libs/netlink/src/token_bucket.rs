//! The `tbf` queueing discipline, which gives an interface a rate.

use std::collections::BTreeMap;

use netlink_packet_core::{DefaultNla, NLM_F_CREATE, NLM_F_EXCL, Nla, NlasIterator};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::tc::{TcAttribute, TcHandle, TcMessage, TcOption};

use crate::error::{Doing, Result};
use crate::{Link, Netlink};

const TCA_TBF_PARMS: u16 = 1;
const TCA_TBF_RATE64: u16 = 4;
const TCA_TBF_BURST: u16 = 6;

// The fields of `struct tc_tbf_qopt`, as positions among its 32-bit words.
const WORDS: usize = 9;
const RATE: usize = 2;
const LIMIT: usize = 6;
const BUFFER: usize = 7;
/// The second byte of the structure. Without it, the kernel wants a table of transmission times.
const LINK_LAYER_ETHERNET: [u8; 4] = [0, 1, 0, 0];
/// The unit of `BUFFER`.
const NS_PER_TICK: u128 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TokenBucket {
    pub bytes_per_second: u64,
    /// How much an idle interface may send at once.
    pub burst_bytes: u32,
    /// How much may wait. What comes beyond that is dropped.
    pub limit_bytes: u32,
}

impl TokenBucket {
    /// The name of this kind of qdisc.
    pub const KIND: &str = "tbf";
}

impl Netlink {
    /// The token buckets that are the root qdiscs of their interfaces, by ifindex.
    pub fn token_buckets(&mut self) -> Result<BTreeMap<u32, TokenBucket>> {
        let replies = self.dump(Message::GetQueueDiscipline(TcMessage::default())).doing("list qdiscs")?;

        Ok(replies.into_iter().filter_map(decode).collect())
    }

    /// Makes it the link's root qdisc.
    pub fn add_token_bucket(&mut self, link: &Link, bucket: TokenBucket) -> Result<()> {
        let mut words = [0; WORDS];
        words[0] = u32::from_ne_bytes(LINK_LAYER_ETHERNET);
        words[RATE] = bucket.bytes_per_second.try_into().unwrap_or(u32::MAX);
        words[LIMIT] = bucket.limit_bytes;

        let options = [
            (TCA_TBF_PARMS, words.map(u32::to_ne_bytes).concat()),
            (TCA_TBF_RATE64, bucket.bytes_per_second.to_ne_bytes().into()),
            (TCA_TBF_BURST, bucket.burst_bytes.to_ne_bytes().into()),
        ];
        let options = options.map(|(kind, value)| TcOption::Other(DefaultNla::new(kind, value)));

        let mut request = TcMessage::with_index(link.index as i32);
        request.header.parent = TcHandle::ROOT;
        request.attributes =
            vec![TcAttribute::Kind(TokenBucket::KIND.into()), TcAttribute::Options(options.into())];

        let outcome = self.request(Message::NewQueueDiscipline(request), NLM_F_CREATE | NLM_F_EXCL);
        outcome.map(drop).doing(format_args!("give {} a rate with the tbf qdisc", link.name))
    }
}

fn decode(message: Message) -> Option<(u32, TokenBucket)> {
    let Message::NewQueueDiscipline(qdisc) = message else { return None };
    if qdisc.header.parent != TcHandle::ROOT
        || !qdisc.attributes.contains(&TcAttribute::Kind(TokenBucket::KIND.into()))
    {
        return None;
    }

    // The options of a kind that the parser does not know come as one attribute, with the others nested in it.
    let options = qdisc.attributes.iter().find_map(|attribute| match attribute {
        TcAttribute::Options(options) => options.first(),
        _ => None,
    })?;
    let mut nested = vec![0; options.value_len()];
    options.emit_value(&mut nested);
    let option = |kind| {
        let mut all = NlasIterator::new(&nested).map_while(Result::ok);
        all.find(|option| option.kind() == kind).map(|option| option.value().to_vec())
    };

    let parameters = option(TCA_TBF_PARMS)?;
    let word = |position: usize| parameters.as_chunks().0.get(position).copied().map(u32::from_ne_bytes);
    let bytes_per_second = match option(TCA_TBF_RATE64) {
        Some(rate) => u64::from_ne_bytes(rate.try_into().ok()?),
        None => word(RATE)?.into(),
    };
    let burst =
        (u128::from(word(BUFFER)?) * NS_PER_TICK * u128::from(bytes_per_second)).div_ceil(1_000_000_000);

    let bucket =
        TokenBucket { bytes_per_second, burst_bytes: burst.try_into().ok()?, limit_bytes: word(LIMIT)? };
    (bytes_per_second > 0).then_some((qdisc.header.index as u32, bucket))
}
