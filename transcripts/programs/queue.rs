//! A job queue that drops one of its jobs.

#[derive(Debug)]
pub enum Job {
    Email { to: String, retries: u8 },
    Resize(u32, u32),
}

#[inline(never)]
pub fn accept(job: &Job, deadline: Option<u32>) -> bool {
    match job {
        Job::Email { to, retries } => to.contains('@') && *retries < 3,
        Job::Resize(width, height) => width * height > 0 && deadline.is_some(),
    }
}

fn main() {
    let email = |to: &str, retries| Job::Email { to: to.into(), retries };
    let jobs = [email("ada@example.org", 0), Job::Resize(640, 480), email("grace", 1)];
    let accepted = jobs.iter().filter(|job| accept(job, Some(30))).count();
    assert_eq!(accepted, 2);
}
