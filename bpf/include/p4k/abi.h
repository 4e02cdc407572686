/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* What the loader writes and BPF programs read. A change here needs a new artifact format version.
 *
 * An interface runs three small hook programs, not pipelines. A hook finds its chain's first hop in
 * `p4k_entries` and tail-calls that hop's pipeline; a pipeline that passes on tail-calls the next hop's.
 * So the loader changes a chain, a program or a mode by writing new hops and then one entry.
 * hooks.c describes the protocol.
 */
#pragma once
#include "kernel.h"

#define P4K_MAX_PROGRAMS 4096
/* Even slots below this are reached by tail calls with a constant index, which the kernel patches into direct jumps.
 * Emptying such a slot makes it wait an RCU grace period for each jump, so the loader puts `p4k_retired_xdp` or
 * `p4k_retired_tc` there instead. */
#define P4K_DIRECT_PROGRAMS 64
#define P4K_MAX_HOPS 65536
#define P4K_MAX_INTERFACES 4096
#define P4K_LOW_PORTS 1024
#define P4K_MAX_HIGH_PORTS 4096
#define P4K_MAX_REPLICA_SETS 65536
#define P4K_MAX_REPLICAS 4096
#define P4K_TICKETS_PER_CPU 256

enum p4k_hook { P4K_HOOK_XDP, P4K_HOOK_INGRESS, P4K_HOOK_EGRESS, P4K_HOOKS };
enum p4k_xdp2tc { P4K_XDP2TC_CPU_MAP, P4K_XDP2TC_HEAD, P4K_XDP2TC_META };

/* The whole of the section `.rodata.p4k`, in hooks and pipelines alike. The loader sets it before loading. */
struct p4k_config {
	/* Random, and the same across a node. It tells p4k's marks and stubs from other data in the same place. */
	u64 secret;
	/* A hook's interface: its entries are at slot * P4K_HOOKS.
	 * A pipeline's place in the program arrays, even and not zero, and never shared with another version:
	 * `p4k_xdp` is p4k_xdp_progs[slot], `p4k_tc` is p4k_tc_progs[slot], and `p4k_tc_copy`, which only a
	 * program that replicates has, is p4k_tc_progs[slot + 1]. `p4k_tc_batch` is p4k_batch_progs[slot]. */
	u32 slot;
	/* For a pipeline: how its XDP program hands a frame to TC. For a hook: META if the kernel has it. */
	u32 xdp2tc;
};

/* The whole of the section `.rodata.traits`, which the loader reads. An object of format 1 has none. */
enum p4k_traits {
	/* It may send a frame to a port of its choice, not only pass it on or drop it. */
	P4K_FORWARDS = 1,
};

/* The whole of the section `.rodata.role`, which the loader sets in a pipeline. An object of format 1 has none. */
struct p4k_role {
	/* The same for all versions of a pipeline, and unique on the node. */
	u16 id;
	u8 is_platform;
	u8 is_audit;
};

/* An element of `p4k_hooked`, for the interface with that slot. */
struct p4k_interface {
	/* The MAC address of a veth that runs XDP, or zero. */
	u64 mac;
	/* The first hop of a chain of the platform's pipelines alone, or zero. */
	u32 platform;
	/* The veth's ifindex while `p4k_hook_pod` is to send back frames that skipped its egress hook, or zero. */
	u32 guarded;
};

/* The one element of `p4k_node`. */
struct p4k_node {
	/* The ifindex of the veth that segments GSO batches; see split.h. */
	u32 splitter;
	/* The node has a device that may segment tunnels in hardware. */
	u32 has_nic;
};

/* A chain is consecutive hops that end with one whose program is zero. Hop 0 is the empty chain. */
struct p4k_hop {
	u16 program;
	/* How many of the following hops this pipeline may skip. It cannot skip a pipeline of another namespace. */
	u16 max_skip;
	u32 ingress_port;
};

enum p4k_port_kind {
	P4K_PORT_NONE,
	/* `target` is an ifindex. */
	P4K_PORT_INTERFACE,
	/* `target` is the hop of a chain of one: the pipeline at the other end. */
	P4K_PORT_LINK,
	/* The port is declared, but has no interface now. If port 0 is down, sending to it drops instead of passing
	 * on. */
	P4K_PORT_DOWN,
};

/* The interface has our egress hook. */
#define P4K_PORT_HOOKED 1
/* The interface is a veth whose peer is in another network namespace and has the address `peer_mac`. */
#define P4K_PORT_PEER 2
#define P4K_PORT_VETH 4
/* `offloads: Disable`: every batch from this port or for it is split. */
#define P4K_PORT_WIRE_FRAMES 8
/* The interface's egress chain has other pipelines, so frames go through its egress hook. */
#define P4K_PORT_SHARED 16
/* XDP must hand frames for this port to TC. Either the port is shared, or the hook in its pod needs the note in
 * skb->cb that XDP cannot write. */
#define P4K_PORT_THROUGH_TC 32
/* The interface has a rate, and the program has `p4k_queues`. */
#define P4K_PORT_QUEUED 64

struct p4k_port {
	/* The loader writes this word last, and programs read it once. */
	union {
		struct {
			u32 target;
			u8 kind;
			u8 flags;
			u16 mtu;
		};
		u64 word;
	};
	/* The six bytes of the address in wire order, then two of zeros. */
	u64 peer_mac;
};

#define P4K_QUEUE_FRAMES 1024
#define P4K_BYTE_TIME_SHIFT 16

/* A value of `p4k_queues`. The loader writes the first three fields, and zeros. Times are nanoseconds. */
struct p4k_queue {
	/* What one byte takes to send, as a fixed-point number. */
	u64 byte_time;
	/* What the token bucket's burst, and a full queue, take to send. */
	s64 burst_ns, limit_ns;
	/* When the last frame leaves. While that is past, tokens are being saved. */
	s64 busy_until;
	/* A ring of the times at which frames leave, and how many have been put into it. */
	u64 count;
	s64 departures[P4K_QUEUE_FRAMES];
};

/* The key of `p4k_replicas` is kind << 32 | id. The one flood set has id 0 and lists every port. */
enum p4k_replica_kind { P4K_REPLICAS_SESSION, P4K_REPLICAS_MULTICAST, P4K_REPLICAS_FLOOD };

struct p4k_replica {
	u32 port;
	u16 instance;
	/* These two are a clone session's, repeated in each of its replicas. */
	u16 truncate_to;
	u8 class_of_service;
	u8 reserved[7];
};

enum p4k_drop {
	P4K_DROP_PROGRAM,
	P4K_DROP_ASSERTION,
	/* Sent to a port that does not exist, or passed on as a copy that was going nowhere. */
	P4K_DROP_NO_PORT,
	/* Too many resubmissions, recirculations, links or generations of copies. */
	P4K_DROP_LOOP,
	/* The kernel refused to resize, linearise or copy the frame. */
	P4K_DROP_KERNEL,
	/* Sent to the controller, but none listens or it lags. */
	P4K_DROP_NO_CONTROLLER,
	/* Longer than the outgoing interface's MTU. */
	P4K_DROP_MTU,
	/* Another CPU held the lock of `@atomic` for too long. */
	P4K_DROP_LOCK,
	/* These three count what an audited pipeline would have done. The frame itself is not dropped. */
	P4K_AUDIT_DROPPED,
	P4K_AUDIT_CHANGED,
	P4K_AUDIT_SENT,
	P4K_DROP_REASONS = 14,
};

/* Per CPU. Frames that enter from a port or a link are counted; copies and further passes are not. */
struct p4k_stats {
	u64 packets;
	u64 bytes;
	u64 drops[P4K_DROP_REASONS];
};

/* A record of `p4k_punts`; the frame follows it. */
struct p4k_punt {
	u32 ingress_port;
	u32 length;
};

/* Maps of the node, which hooks.c and every pipeline declare alike and share by name:
 *   p4k_entries    memory: a word at slot * P4K_HOOKS + hook is the first hop (hooks only)
 *   p4k_hooked     memory: struct p4k_interface (hooks only)
 *   p4k_node       memory: one struct p4k_node
 *   p4k_hops       memory: struct p4k_hop
 *   p4k_xdp_progs  program array
 *   p4k_tc_progs   program array
 *   p4k_batch_progs  program array
 *   p4k_backlog    per-CPU, private to the programs, as are p4k_routes and p4k_stashed
 *   p4k_stashes    private to the programs; the loader gives it P4K_STASHES_PER_CPU for each possible CPU
 *   p4k_context    per-CPU, private to the programs
 *   p4k_tickets    private to the programs; the loader gives it P4K_TICKETS_PER_CPU for each possible CPU
 *
 * Maps of one pipeline, besides those of its tables and externs:
 *   p4k_low_ports  memory: a struct p4k_port for each number below P4K_LOW_PORTS
 *   p4k_high_ports hash: any other number, the CPU port's included -> struct p4k_port
 *   p4k_replicas   hash of arrays (BPF_F_INNER_MAP), each exactly as long as its struct p4k_replica list
 *   p4k_stats      per-CPU array of one struct p4k_stats
 *   p4k_punts      perf event array of frames for the controller
 *   p4k_queues     hash: ifindex -> struct p4k_queue; only in a program that reads queues
 *   p4k_scratch    per-CPU, private to one version of the program, as are p4k_batch and p4k_locals
 *   p4k_handover   private to one version; if it exists and the pipeline runs in XDP, size it like p4k_tickets
 */
