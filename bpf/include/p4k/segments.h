/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Makes the samples of a GSO batch, and turns the edited samples back into the headers of a batch; see batch.h.
 *
 *     skb --- p4k_read_batch, p4k_make_sample ---> two samples
 *                                                       | the pipeline edits each
 *     new headers <--- p4k_merge_samples ---------------+
 *
 * Merging undoes in each sample what segmentation would do to lengths, checksums, the IPv4 identification and the
 * sequence number. If both samples then hold the same bytes, with no label left, segmenting a batch with those
 * headers gives the frames that the pipeline would have made one by one.
 */
#pragma once
#include "headers.h"

enum { P4K_TCP_FIN = 0x01, P4K_TCP_PSH = 0x08, P4K_TCP_CWR = 0x80 };
/* Segmentation leaves these on the last segment only. */
#define P4K_LAST_FLAGS (P4K_TCP_FIN | P4K_TCP_PSH)
#define P4K_DONT_FRAGMENT 0x40

/* Enough for TCP with timestamps in IPv6. */
#define P4K_USUAL_HEADER_BYTES 88

enum { P4K_FIRST, P4K_LAST, P4K_SAMPLES };

/* A batch, or a single frame with an unfinished checksum. */
struct p4k_batch {
	struct p4k_sample samples[P4K_SAMPLES];
	/* The skb's headers as they came, and as the program leaves them. */
	struct p4k_headers before, after;
	u32 length, segments, segment_payload;
	/* skb->encapsulation, which stays set even after the tunnel's headers are removed. */
	u32 is_encapsulated;
	/* A random odd number, from which the last sample's labelled fields are made to differ from the first's. */
	u32 step;
	u64 random_state;
	/* For each sample, the sum of the pseudo-header and the transport header before the program ran. */
	u32 transport_sums[P4K_SAMPLES];
	/* The start of the skb, from which samples are copied if their headers are no longer than this. */
	u64 usual_headers[P4K_USUAL_HEADER_BYTES / 8];
	/* The skb's own headers, in the same place as in a sample. */
	u8 original[P4K_SAMPLE_BYTES] __attribute__((aligned(8)));
};

MAP(p4k_batch, BPF_MAP_TYPE_PERCPU_ARRAY, 4, sizeof(struct p4k_batch), 1, 0);

INLINE struct p4k_sample *p4k_sample(struct p4k_batch *batch, u32 which)
{
	return which == P4K_FIRST ? &batch->samples[P4K_FIRST] : &batch->samples[P4K_LAST];
}

/* BPF cannot read skb->encapsulation or gso_type, but the error from `bpf_skb_adjust_room` depends on them. This
 * request is always invalid, and so never changes the frame. */
INLINE long p4k_probe_room(struct __sk_buff *skb, u64 flags)
{
	return bpf_skb_adjust_room(skb, 0, BPF_ADJ_ROOM_MAC, flags | BPF_F_ADJ_ROOM_ENCAP_L3_IPV4 | BPF_F_ADJ_ROOM_ENCAP_L2(1));
}

/* Whether the skb's offload state agrees that the headers are a tunnel's. A sender could make the payload of plain UDP
 * datagrams look like a tunnel's headers. */
INLINE int p4k_confirms_tunnel(struct __sk_buff *skb, struct p4k_sample *sample, struct p4k_headers *headers)
{
	if (headers->inner.protocol == P4K_IP_TCP)
		return p4k_probe_room(skb, 0) == -P4K_EALREADY;
	return headers->outer.protocol != P4K_IP_UDP || !*p4k_checksum_field(sample, &headers->outer);
}

/* Whether a batch of over 64 KiB (BIG TCP) has the same headers as its segments. In IPv6 it may have an extra
 * hop-by-hop header. */
INLINE int p4k_may_be_oversized(const struct p4k_headers *headers)
{
	const struct p4k_layer *inner = &headers->inner;
	return !p4k_is_tunnel(headers) && (inner->type == P4K_IPV4 || inner->transport == inner->ip + P4K_IPV6_BYTES);
}

INLINE void p4k_copy_usual_headers(void *to, const void *from)
{
#pragma unroll
	for (u32 word = 0; word < P4K_USUAL_HEADER_BYTES / 8; word++)
		((volatile u64 *)to)[word] = ((const volatile u64 *)from)[word];
}

/* Copies the skb's first `bytes` into the first sample. Returns 0 if they hold all of headers that we know. */
INLINE int p4k_load_headers(struct __sk_buff *skb, struct p4k_batch *batch, u32 bytes)
{
	struct p4k_sample *sample = &batch->samples[P4K_FIRST];
	u64 loaded = P4K_BOUNDED(bytes, P4K_MAX_HEADER_BYTES);

	sample->head = 0;
	return p4k_skb_load(skb, 0, sample->bytes, loaded) || p4k_find_headers(sample, &batch->before, batch->is_encapsulated) ||
	       batch->before.end > loaded;
}

/* Finds out how the kernel would segment the skb. Returns 0 if it is of a kind that we know. */
NOINLINE int p4k_read_batch(struct __sk_buff *skb, struct p4k_batch *batch, u32 is_unfinished)
{
	if (!batch)
		return 1;

	long refusal = p4k_probe_room(skb, BPF_F_ADJ_ROOM_FIXED_GSO);
	if (refusal != -P4K_EINVAL && refusal != -P4K_EALREADY)
		return 1;

	batch->is_encapsulated = refusal == -P4K_EALREADY;
	batch->length = skb->len;

	struct p4k_sample *sample = &batch->samples[P4K_FIRST];
	struct p4k_headers *headers = &batch->before;

	/* The headers are nearly always in the linear part, and the pages after it are seldom in the CPU's cache. */
	if (p4k_load_headers(skb, batch, P4K_LINEAR_BYTES(struct __sk_buff, skb)) && p4k_load_headers(skb, batch, batch->length))
		return 1;
	p4k_copy_usual_headers(batch->usual_headers, sample->bytes);

	if (headers->outer.type != skb->protocol || p4k_set_lengths(sample, headers, batch->length))
		return 1;
	if (p4k_is_tunnel(headers) && !p4k_confirms_tunnel(skb, sample, headers))
		return 1;

	if (batch->length - headers->outer.ip > P4K_MAX_IP_LENGTH && !p4k_may_be_oversized(headers))
		return 1;

	/* Under CHECKSUM_PARTIAL the field holds the pseudo-header's sum. If not, skb->csum_start names another
	 * header. */
	struct p4k_layer *inner = &headers->inner;
	if (is_unfinished && *p4k_checksum_field(sample, inner) != p4k_pseudo_sum(sample, inner, batch->length))
		return 1;

	u32 payload = batch->length - headers->end;
	u32 most = skb->gso_size;
	batch->segment_payload = most && most < payload ? most : payload;
	batch->segments = payload ? (payload - 1) / batch->segment_payload + 1 : 1;

	/* Knuth's linear congruential generator, since nothing here is secret. */
	batch->random_state = batch->random_state * 6364136223846793005ULL + 1442695040888963407ULL;
	batch->step = batch->random_state >> 32 & 0x7fff7fff | 1;

	/* Whether CWR stays on the first segment alone depends on a bit of gso_type, which BPF cannot read. */
	u8 flags = *p4k_byte(sample, inner->transport + P4K_TCP_FLAGS);
	return batch->segments > 1 && inner->protocol == P4K_IP_TCP && flags & P4K_TCP_CWR;
}

INLINE u32 p4k_transport_sum(struct p4k_sample *sample, struct p4k_headers *headers)
{
	u32 transport = headers->inner.transport;
	u32 sum = p4k_header_sum(sample, transport, headers->end - transport);
	return p4k_fold16_of32(sum + p4k_pseudo_sum(sample, &headers->inner, sample->length));
}

INLINE void p4k_label_ipv4(struct p4k_sample *sample, const struct p4k_layer *layer, u16 label, u16 step)
{
	u8 *ip = p4k_byte(sample, layer->ip);
	if (layer->type != P4K_IPV4)
		return;

	*(u16 *)(ip + P4K_IPV4_ID) ^= step;
	*(u16 *)P4K_LABELS_OF(ip + P4K_IPV4_ID) = label;
	*(u16 *)P4K_LABELS_OF(ip + P4K_IPV4_CHECKSUM) = P4K_LABEL_CHECKSUM;
}

/* Makes the sample of the first segments or of the last. Returns 0 on success.
 *
 * Lengths and flags are the segment's own. No program gets to act on a labelled field, so those hold arbitrary
 * values, which differ between the samples to reveal a checksum that is patched wrongly. */
NOINLINE int p4k_make_sample(struct __sk_buff *skb, struct p4k_batch *batch, u32 which)
{
	if (!batch)
		return 1;

	struct p4k_sample *sample = p4k_sample(batch, which);
	struct p4k_headers *headers = &batch->before;
	u32 step = which == P4K_LAST ? batch->step : 0;
	u32 others = batch->segments - 1;

	sample->head = P4K_PAYLOAD_AT - headers->end;
	u8 *frame = sample->bytes + P4K_BOUNDED(sample->head, P4K_PAYLOAD_AT);

	/* What this copies beyond the headers lands on the payload, which is labelled, and so may hold anything. */
	if (likely(headers->end <= P4K_USUAL_HEADER_BYTES))
		p4k_copy_usual_headers(frame, batch->usual_headers);
	else if (p4k_skb_load(skb, 0, frame, P4K_BOUNDED(headers->end, P4K_MAX_HEADER_BYTES)))
		return 1;

	sample->is_of_batch = others != 0;
	sample->is_edited = sample->is_deeply_edited = sample->is_resized = sample->is_ethernet_written = 0;
	sample->use_count = 0;
	sample->now = which == P4K_LAST ? batch->samples[P4K_FIRST].now : 0;
	sample->length = which == P4K_LAST ? batch->length - others * batch->segment_payload : headers->end + batch->segment_payload;
	/* A single frame is counted by its first sample. The second stands for no frame, and only checks the first. */
	sample->frames = which == P4K_LAST ? others != 0 : others ?: 1;

	u64 *labels = (u64 *)sample->labels;
	for (u32 word = (P4K_PAYLOAD_AT - P4K_MAX_HEADER_BYTES) / 8; word < P4K_PAYLOAD_AT / 8; word++)
		((volatile u64 *)labels)[word] = 0;

	/* Nothing writes the payload's labels, so this happens once on each CPU. */
	if (unlikely(!labels[P4K_PAYLOAD_AT / 8])) {
#pragma nounroll
		for (u32 word = P4K_PAYLOAD_AT / 8; word < P4K_SAMPLE_BYTES / 8; word++)
			((volatile u64 *)labels)[word] = P4K_LABEL_MIXED * 0x0001000100010001ULL;
	}

	int is_tcp = headers->inner.protocol == P4K_IP_TCP;
	u16 *checksum = p4k_checksum_field(sample, &headers->inner);
	*checksum = (batch->step >> 16 | 0x8000) ^ (u16)step;
	*(u16 *)P4K_LABELS_OF(checksum) = is_tcp ? P4K_LABEL_CHECKSUM : P4K_LABEL_UDP_CHECKSUM;

	if (p4k_is_tunnel(headers) && headers->outer.protocol == P4K_IP_UDP) {
		checksum = p4k_checksum_field(sample, &headers->outer);
		*(u16 *)P4K_LABELS_OF(checksum) = *checksum ? P4K_LABEL_UDP_CHECKSUM : 0;
	}

	if (others) {
		p4k_label_ipv4(sample, &headers->inner, P4K_LABEL_ID, step);
		if (p4k_is_tunnel(headers))
			p4k_label_ipv4(sample, &headers->outer, P4K_LABEL_OUTER_ID, step >> 15 | step & 1);
		if (is_tcp) {
			u8 *tcp = p4k_byte(sample, headers->inner.transport);
			*(u32 *)(tcp + P4K_TCP_SEQUENCE) ^= step * 0x9e3779b1;
			*(u32 *)P4K_LABELS_OF(tcp + P4K_TCP_SEQUENCE) = P4K_LABEL_SEQUENCE;
			tcp[P4K_TCP_FLAGS] &= which == P4K_LAST ? 0xff : ~P4K_LAST_FLAGS;
		}
		p4k_set_lengths(sample, headers, sample->length);
	}

	batch->transport_sums[P4K_WITHIN(which, P4K_SAMPLES)] = p4k_transport_sum(sample, headers);
	return 0;
}

/* Whether two arrays differ from a position up to the payload. `right` may be NULL, and then stands for zeros. */
INLINE int p4k_headers_differ(const u8 *left, const u8 *right, u32 from)
{
	u64 difference = 0;

#pragma nounroll
	for (u32 words = 0; words < P4K_PAYLOAD_AT / 8; words++) {
		/* The last word overlaps the one before it. */
		u32 at = from + 8 * words;
		u64 position = P4K_WITHIN(at < P4K_PAYLOAD_AT - 8 ? at : P4K_PAYLOAD_AT - 8, P4K_SAMPLE_POSITIONS);
		difference |= *(u64 *)(left + position) ^ (right ? *(u64 *)(right + position) : 0);
		if (at >= P4K_PAYLOAD_AT - 8)
			break;
	}
	return difference != 0;
}

NOINLINE int p4k_has_labels(struct p4k_sample *sample)
{
	return !sample || p4k_headers_differ(sample->labels, NULL, sample->head);
}

/* Returns a two-byte field's label, and takes it off. */
INLINE u16 p4k_take_label(void *field)
{
	return p4k_replace((u16 *)P4K_LABELS_OF(field), 0);
}

/* Takes the labels off an IPv4 header and puts the batch's identification back. Returns that field's label. */
INLINE u32 p4k_unlabel_ipv4(struct p4k_sample *sample, const struct p4k_layer *layer, u32 step)
{
	u8 *ip = p4k_byte(sample, layer->ip);
	if (p4k_take_label(ip + P4K_IPV4_CHECKSUM) & P4K_LABEL_MIXED)
		return P4K_LABEL_MIXED;

	u16 label = p4k_take_label(ip + P4K_IPV4_ID);
	if (label)
		*(u16 *)(ip + P4K_IPV4_ID) ^= label == P4K_LABEL_ID ? step : step >> 15 | step & 1;
	return label;
}

/* Whether the program has left an IP header of this kind as far from the payload as it was. */
INLINE int p4k_is_in_place(const struct p4k_batch *batch, const struct p4k_layer *before, const struct p4k_layer *after)
{
	u32 growth = batch->after.end - batch->before.end;
	return after->ip == (u16)(before->ip + growth) && after->transport == (u16)(before->transport + growth) &&
	       after->type == before->type && after->protocol == before->protocol;
}

/* Returns 0 if the kernel would give each segment the tunnel header that the program gave this one. */
NOINLINE int p4k_restore_tunnel(struct p4k_batch *batch, struct p4k_sample *sample, u32 step)
{
	if (!batch || !sample)
		return 1;

	const struct p4k_layer *outer = &batch->after.outer;
	int is_new = !p4k_is_tunnel(&batch->before);
	if (!is_new && !p4k_is_in_place(batch, &batch->before.outer, outer))
		return 1;

	if (outer->type == P4K_IPV4 && sample->is_of_batch) {
		/* The kernel counts a new tunnel's identification up from the one that the program chose. */
		u32 label = p4k_unlabel_ipv4(sample, outer, step);
		if (is_new ? label && label != P4K_LABEL_ID : label != P4K_LABEL_OUTER_ID)
			return 1;
	}

	if (outer->protocol != P4K_IP_UDP)
		return 0;
	u16 *checksum = p4k_checksum_field(sample, outer);

	if (is_new)
		return *checksum != 0;
	return p4k_take_label(checksum) != (*checksum ? P4K_LABEL_UDP_CHECKSUM : 0);
}

/* Turns an edited sample into the headers of the batch that has such a segment. Returns 0 if there is one. */
NOINLINE int p4k_restore_batch(struct p4k_batch *batch, u32 which)
{
	if (!batch)
		return 1;

	struct p4k_sample *sample = p4k_sample(batch, which);
	struct p4k_headers *headers = &batch->after;
	struct p4k_layer *inner = &headers->inner;
	u32 step = which == P4K_LAST ? batch->step : 0;

	/* The sample says where the payload starts, and the headers must agree with that. */
	u32 end = P4K_PAYLOAD_AT - sample->head;
	if (p4k_find_headers(sample, headers, 0) || headers->end != end) {
		if (p4k_find_headers(sample, headers, 1) || headers->end != end)
			return 1;
	}

	if (!p4k_is_in_place(batch, &batch->before.inner, inner) || p4k_set_lengths(sample, headers, sample->length))
		return 1;

	/* The payload has not changed, so a correctly updated checksum leaves the sum of the headers as it was. */
	u16 *checksum = p4k_checksum_field(sample, inner);
	if (p4k_take_label(checksum) & P4K_LABEL_MIXED)
		return 1;
	if (p4k_transport_sum(sample, headers) != batch->transport_sums[P4K_WITHIN(which, P4K_SAMPLES)])
		return 1;

	if (sample->is_of_batch && inner->type == P4K_IPV4 && p4k_unlabel_ipv4(sample, inner, step) != P4K_LABEL_ID)
		return 1;

	if (sample->is_of_batch && inner->protocol == P4K_IP_TCP) {
		u8 *tcp = p4k_byte(sample, inner->transport);
		u32 *label = (u32 *)P4K_LABELS_OF(tcp + P4K_TCP_SEQUENCE);
		u8 forbidden = P4K_TCP_CWR | (which == P4K_FIRST ? P4K_LAST_FLAGS : 0);
		if (*label != P4K_LABEL_SEQUENCE || tcp[P4K_TCP_FLAGS] & forbidden)
			return 1;
		*label = 0;
		*(u32 *)(tcp + P4K_TCP_SEQUENCE) ^= step * 0x9e3779b1;
	}

	if (p4k_is_tunnel(headers) && p4k_restore_tunnel(batch, sample, step))
		return 1;

	u32 length = batch->length + end - batch->before.end;
	if (length - headers->outer.ip > P4K_MAX_IP_LENGTH && p4k_is_tunnel(headers))
		return 1;

	p4k_set_lengths(sample, headers, length);
	*checksum = p4k_pseudo_sum(sample, inner, length);
	return p4k_has_labels(sample);
}

/* Whether the program changed bytes that a tunnel's outer UDP checksum covers. BPF cannot see how the kernel will
 * finish that checksum, so such a batch is split. */
NOINLINE int p4k_spoils_outer_checksum(struct p4k_batch *batch)
{
	if (!batch)
		return 1;

	const struct p4k_layer *outer = &batch->before.outer;
	if (!p4k_is_tunnel(&batch->before) || !p4k_is_tunnel(&batch->after) || outer->protocol != P4K_IP_UDP)
		return 0;

	u32 head = P4K_PAYLOAD_AT - batch->before.end;
	u64 checksum = P4K_WITHIN(head + outer->transport + P4K_UDP_CHECKSUM, P4K_SAMPLE_POSITIONS);
	u32 addresses = outer->ip + (outer->type == P4K_IPV4 ? P4K_IPV4_ADDRESSES : P4K_IPV6_ADDRESSES);
	return *(u16 *)(batch->original + checksum) &&
	       p4k_headers_differ(batch->samples[P4K_LAST].bytes, batch->original, head + addresses);
}

/* For samples of which only the MAC addresses are edited. Returns 0 if they have the same ones, with no label. */
INLINE int p4k_merge_addresses(struct p4k_batch *batch)
{
	const u32 *first = (u32 *)p4k_byte(&batch->samples[P4K_FIRST], 0);
	const u32 *last = batch->segments > 1 ? (u32 *)p4k_byte(&batch->samples[P4K_LAST], 0) : first;
	u32 difference = 0;

	batch->after = batch->before;
#pragma unroll
	for (int word = 0; word < P4K_ADDRESS_BYTES / 4; word++)
		difference |= (first[word] ^ last[word]) | *(u32 *)P4K_LABELS_OF(first + word) | *(u32 *)P4K_LABELS_OF(last + word);
	return difference != 0;
}

/* Leaves the batch's new headers in the last sample. Returns 0 if segmenting that batch gives both samples. */
NOINLINE int p4k_merge_samples(struct __sk_buff *skb, struct p4k_batch *batch)
{
	if (!batch)
		return 1;

	struct p4k_sample *first = &batch->samples[P4K_FIRST];
	struct p4k_sample *last = &batch->samples[P4K_LAST];
	if (first->head != last->head || p4k_restore_batch(batch, P4K_FIRST) || p4k_restore_batch(batch, P4K_LAST))
		return 1;

	const struct p4k_layer *inner = &batch->after.inner;
	if (last->is_of_batch && inner->protocol == P4K_IP_TCP) {
		u32 flags = inner->transport + P4K_TCP_FLAGS;
		*p4k_byte(first, flags) |= *p4k_byte(last, flags) & P4K_LAST_FLAGS;
	}

	if (p4k_headers_differ(first->bytes, last->bytes, last->head))
		return 1;

	u32 end = batch->before.end;
	u8 *original = batch->original + P4K_BOUNDED(P4K_PAYLOAD_AT - end, P4K_PAYLOAD_AT);
	if (p4k_skb_load(skb, 0, original, P4K_BOUNDED(end, P4K_MAX_HEADER_BYTES)))
		return 1;

	/* GRO merges frames with equal identifications only if DF is set, and GSO relies on that, so DF must stay
	 * set. */
	if (last->is_of_batch && inner->type == P4K_IPV4) {
		u64 flags = P4K_WITHIN(last->head + inner->ip + P4K_IPV4_FRAGMENT, P4K_SAMPLE_POSITIONS);
		if (batch->original[flags] & ~last->bytes[flags] & P4K_DONT_FRAGMENT)
			return 1;
	}
	return p4k_spoils_outer_checksum(batch);
}
