// What every generated Rust program starts with; `prelude.h` has the reasons.

use std::hint::black_box;

#[no_mangle]
static mut ticks: u64 = 0;
static mut CHECKSUM: u64 = 0;
static mut STATE: u64 = 0;
static WORDS: [&str; 4] = ["a", "hello", "two words", "a rather longer piece of text"];

#[collapse_debuginfo(yes)]
macro_rules! tick {
    () => {
        unsafe { std::arch::asm!("inc qword ptr [rip + {}]", sym ticks, options(nostack)) }
    };
}

#[inline(never)]
fn mix(word: u64) {
    unsafe { CHECKSUM = (CHECKSUM ^ word) * 0x100000001b3 + 1 }
}

#[inline(never)]
fn emit(word: u64) {
    tick!();
    mix(word);
}

#[inline(never)]
fn draw() -> u64 {
    let state = unsafe {
        STATE += 0x9e3779b97f4a7c15;
        STATE
    };
    let word = (state ^ state >> 30) * 0xbf58476d1ce4e5b9;
    word ^ word >> 27
}

#[inline(never)]
fn stir(place: &mut u32) {
    tick!();
    let place = black_box(place);
    *place = *place * 5 + 1;
}

/// `make` draws a value, and `fold` mixes all of it into the checksum.
trait Known: Copy {
    fn make() -> Self;
    fn fold(self);
}

#[inline(never)]
fn give<T: Known>(seed: u64) -> T {
    unsafe { STATE = seed };
    T::make()
}

macro_rules! known {
    ($($ty:ty),+ => $make:expr, |$own:ident| $fold:expr) => {
        $(impl Known for $ty {
            fn make() -> Self { $make as _ }
            fn fold(self) { let $own = self; $fold }
        })+
    };
}

known!(u8, i8, u16, i16, u32, i32, u64, i64, *const () => draw(), |own| mix(own as u64));
known!(u128, i128 => (draw() as u128) << 64 | draw() as u128, |own| {
    mix(own as u64);
    mix((own >> 64) as u64)
});
known!(bool => draw() & 1 == 1, |own| mix(own as u64));
known!(f32, f64 => draw() as i16 as f32 / 8.0, |own| mix((own * 8.0) as i64 as u64));
known!(&'static str => WORDS[draw() as usize % 4], |own| mix(own.len() as u64));

impl<T: Known, const N: usize> Known for [T; N] {
    fn make() -> Self {
        let mut items = [T::make(); N];
        let mut index = 1;
        while index < N {
            items[index] = T::make();
            index += 1;
        }
        items
    }

    fn fold(self) {
        let mut index = 0;
        while index < N {
            self[index].fold();
            index += 1;
        }
    }
}

impl<T: Known> Known for Option<T> {
    fn make() -> Self {
        if draw() % 2 == 0 { None } else { Some(T::make()) }
    }

    fn fold(self) {
        mix(self.is_some() as u64);
        if let Some(held) = self {
            held.fold();
        }
    }
}

macro_rules! known_tuple {
    ($($ty:ident $index:tt),+) => {
        impl<$($ty: Known),+> Known for ($($ty,)+) {
            fn make() -> Self { ($($ty::make(),)+) }
            fn fold(self) { $(self.$index.fold();)+ }
        }
    };
}

known_tuple!(A 0);
known_tuple!(A 0, B 1);
known_tuple!(A 0, B 1, C 2);

fn main() {
    std::thread::spawn(work).join().unwrap();
    println!("{}", unsafe { CHECKSUM });
}
