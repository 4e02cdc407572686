#ifndef ONCE
#define ONCE
#define JOIN(a, b) a##b
#define TEXT(a) #a
#define WIDTH (4 + \
    4)
#include "main.p4"
#if defined(DEFINED) && WIDTH * 2 >= 0x10 ? 1 << 2 : 7 % 3
@name(TEXT(wide)) const bit<WIDTH> JOIN(wi, de) = 8w0b1_01; /* a comment */
#elif !ONCE || -1 / 2
#error never
#else
#undef WIDTH
#endif
#line 7 "other.p4"
#endif // ONCE
