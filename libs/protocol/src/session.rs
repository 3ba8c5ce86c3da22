use crate::named_enum;

named_enum! {
    SessionStatus {
        Active = "active",
        /// Its user is gone, and it ends unless a link opens in time. Only with `end_when_gone`.
        Grace = "grace",
        /// Final. Its history and links can still be read.
        Ended = "ended",
        /// Final, and hidden from its user.
        Deleted = "deleted",
    }
}

named_enum! {
    EndReason {
        GraceExpired = "grace_expired",
        Deleted = "deleted",
    }
}
