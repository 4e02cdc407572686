// The core library of P4-16.
#ifndef _CORE_P4_
#define _CORE_P4_

error {
    NoError,
    PacketTooShort,        // The frame ended before what was extracted, looked at or skipped.
    NoMatch,               // No case of a `select` matched.
    StackOutOfBounds,      // `next` of a full stack, or `last` of an empty one.
    HeaderTooShort,        // A `varbit` was given more bits than it holds.
    ParserTimeout,         // A loop went round too often.
    ParserInvalidArgument  // A size was not whole bytes.
}

extern packet_in {
    void extract<T>(out T hdr);
    void extract<T>(out T variableSizeHeader, in bit<32> variableFieldSizeInBits);
    T lookahead<T>();
    void advance(in bit<32> sizeInBits);
    // Of the whole frame, in bytes.
    bit<32> length();
}

extern packet_out {
    // Appends each valid header in `hdr`.
    void emit<T>(in T hdr);
}

// Unless `check` holds, ends the parser with this error.
extern void verify(in bool check, in error toSignal);

@noWarn("unused")
action NoAction() {}

match_kind { exact, ternary, lpm }

// Unless `check` holds, the program does not compile.
extern bool static_assert(bool check, string message);
extern bool static_assert(bool check);

#endif
