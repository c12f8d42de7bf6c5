//! Ids of two numbers, as the 32 hex digits by which clients know them.

#[inline]
pub fn write(high: u64, low: u64) -> [u8; 32] {
    let number = u128::from(high) << 64 | u128::from(low);
    let mut digits = [0; 32];
    // It fails only for another length.
    let _ = const_hex::encode_to_slice(number.to_be_bytes(), &mut digits);
    digits
}

#[inline]
pub fn read(text: &str) -> Option<(u64, u64)> {
    let digits = Some(text).filter(|text| text.len() == 32)?;
    let number = u128::from_be_bytes(const_hex::decode_to_array(digits).ok()?);
    Some(((number >> 64) as u64, number as u64))
}
