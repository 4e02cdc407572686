// The Portable NIC Architecture. PNA_VERSION 5 is the version that has a pre-control and `direction`, and
// 7 is the one that dropped them. <bmv2/pna.p4> selects 7.
#ifndef __PNA_P4__
#define __PNA_P4__

#ifndef PNA_VERSION
#define PNA_VERSION 5
#endif

#include <core.p4>
#define P4K_ARCHITECTURE pna
#define P4K_NAME(NAME) PNA_##NAME
#define P4K_CONVERSION(NAME) pna_##NAME
#include <p4k/portable.p4>

P4K_NUMBER(InterfaceId, 32, 32)
P4K_NUMBER(MirrorSessionId, 16, 16)
P4K_NUMBER(MirrorSlotId, 8, 8)
P4K_NUMBER(MulticastInstance, 16, 16)
P4K_NUMBER(FlowId, 32, 32)
P4K_NUMBER(ExpireTimeProfileId, 8, 8)
P4K_NUMBER(PassNumber, 3, 8)
P4K_NUMBER(SecurityAssocId, 32, 32)

const InterfaceId_t PNA_PORT_CPU = (InterfaceId_t) 0xfffffffd;
const MirrorSessionId_t PNA_MIRROR_SESSION_TO_CPU = (MirrorSessionId_t) 0;

enum PNA_IdleTimeout_t { NO_TIMEOUT, NOTIFY_CONTROL, AUTO_DELETE }

// A frame is from the host if the node is sending it towards a port, and from the network if it came from one.
#if PNA_VERSION < 7
enum PNA_Direction_t { NET_TO_HOST, HOST_TO_NET }
enum PNA_PacketPath_t {
    FROM_NET_PORT, FROM_NET_LOOPEDBACK, FROM_NET_RECIRCULATED, FROM_HOST, FROM_HOST_LOOPEDBACK, FROM_HOST_RECIRCULATED
}
#define P4K_ORIGIN PNA_Direction_t direction; PassNumber_t pass; bool loopedback;
extern T SelectByDirection<T>(in PNA_Direction_t direction, in T n2h_value, in T h2n_value);
#else
enum PNA_Source_t { FROM_HOST, FROM_NET }
#define P4K_ORIGIN bool recirculated;
extern bool is_host_port(in PortId_t p);
extern bool is_net_port(in PortId_t p);
extern T SelectByDirection<T>(in bool is_network_port, in T from_net_value, in T from_host_value);
#endif

struct pna_main_parser_input_metadata_t {
    P4K_ORIGIN
    PortId_t input_port;
}

struct pna_main_input_metadata_t {
    P4K_ORIGIN
    Timestamp_t timestamp;
    ParserError_t parser_error;
    ClassOfService_t class_of_service;
    PortId_t input_port;
}

struct pna_main_output_metadata_t {
    ClassOfService_t class_of_service;
}

// The last call of these two decides. With neither, the frame is dropped.
extern void drop_packet();
extern void send_to_port(in PortId_t dest_port);
// After the deparser, the frame goes to the parser again.
extern void recirculate();
// Copies the frame as it was received to a CloneSession. There are four slots, each for one session.
extern void mirror_packet(in MirrorSlotId_t mirror_slot_id, in MirrorSessionId_t mirror_session_id);

// In an action of a table with `add_on_miss`, these add an entry for the key that missed.
#if PNA_VERSION < 7
extern bool add_entry<T>(string action_name, in T action_params, in ExpireTimeProfileId_t expire_time_profile_id);
#else
typedef bit<1> AddEntryErrorStatus_t;
const AddEntryErrorStatus_t ADD_ENTRY_SUCCESS = 0;
const AddEntryErrorStatus_t ADD_ENTRY_NOT_DONE = 1;
extern AddEntryErrorStatus_t add_entry<T>(
    string action_name, in T action_params, in ExpireTimeProfileId_t expire_time_profile_id);
extern AddEntryErrorStatus_t add_entry_if<T>(
    in bool do_add_entry, string action_name, in T action_params, in ExpireTimeProfileId_t expire_time_profile_id);
extern void set_entry_expire_time_if(in bool condition, in ExpireTimeProfileId_t expire_time_profile_id);
extern void update_expire_info(
    in bool update_aging_info, in bool update_expire_time, in ExpireTimeProfileId_t expire_time_profile_id);
#endif

// Profiles 0 to 7 are 1 s, 10 s, 30 s, 1 min, 2 min, 5 min, 1 h and 12 h. Every hit restarts an entry's timer.
extern void set_entry_expire_time(in ExpireTimeProfileId_t expire_time_profile_id);
extern void restart_expire_timer();
extern FlowId_t allocate_flow_id();

// Declared only so that a program that uses it is told that p4k has none.
enum ipsec_status { IPSEC_SUCCESS, IPSEC_ERROR }
extern ipsec_accelerator {
    ipsec_accelerator();
    void set_sa_index<T>(in T sa_index);
    void set_ip_header_offset<T>(in T offset);
    void enable();
    void disable();
    bool from_ipsec(out ipsec_status status);
}

parser MainParserT<MH, MM>(
    packet_in pkt, out MH main_hdr, inout MM main_user_meta, in pna_main_parser_input_metadata_t istd);

control MainControlT<MH, MM>(
    inout MH main_hdr, inout MM main_user_meta, in pna_main_input_metadata_t istd,
    inout pna_main_output_metadata_t ostd);

#if PNA_VERSION < 7
struct pna_pre_input_metadata_t {
    PortId_t input_port;
    ParserError_t parser_error;
    P4K_ORIGIN
}

// p4k decrypts nothing, so it ignores these.
struct pna_pre_output_metadata_t {
    bool decrypt;
    SecurityAssocId_t said;
    bit<16> decrypt_start_offset;
}

control PreControlT<PH, PM>(
    in PH pre_hdr, inout PM pre_user_meta, in pna_pre_input_metadata_t istd, inout pna_pre_output_metadata_t ostd);

control MainDeparserT<MH, MM>(packet_out pkt, in MH main_hdr, in MM main_user_meta, in pna_main_output_metadata_t ostd);

package PNA_NIC<PH, PM, MH, MM>(
    MainParserT<MH, MM> main_parser, PreControlT<PH, PM> pre_control, MainControlT<MH, MM> main_control,
    MainDeparserT<MH, MM> main_deparser);
#else
control MainDeparserT<MH, MM>(
    packet_out pkt, inout MH main_hdr, in MM main_user_meta, in pna_main_output_metadata_t ostd);

package PNA_NIC<MH, MM>(
    MainParserT<MH, MM> main_parser, MainControlT<MH, MM> main_control, MainDeparserT<MH, MM> main_deparser);
#endif

#endif
