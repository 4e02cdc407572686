//! The lookup tables for computing a CRC four bytes at a time ("slicing by 4").

use p4k_ir::hash::Crc;

pub fn table_name(crc: Crc) -> String {
    format!("p4k_crc{}", crc.width())
}

/// Table n gives the effect of a byte that n more bytes follow.
pub fn tables(crc: Crc) -> String {
    let mut tables = Vec::new();
    for later in 0..4 {
        let entry = |byte| (0..later).fold(crc.update(0, byte), |register, _| crc.update(register, 0));
        let entries: Vec<String> = (0..=u8::MAX).map(|byte| format!("{:#x}", entry(byte))).collect();
        tables.push(format!("{{{}}}", entries.join(",")));
    }

    format!("static const u32 {}[4][256] = {{\n{}\n}};\n", table_name(crc), tables.join(",\n"))
}
