use std::process::Command;

use holdfast_tests::binary;

mod long {
    use super::*;

    #[test]
    fn one_fault_of_every_kind_loses_nothing() {
        let soak = Command::new(binary("soak"))
            .args(["--seed", "1", "--faults", "26", "--duration", "40s"])
            .output();
        let soak = soak.unwrap();
        let report = String::from_utf8_lossy(&soak.stdout);
        println!("{report}{}", String::from_utf8_lossy(&soak.stderr));
        assert!(soak.status.success() && report.ends_with("\n0 violations\n"));
    }
}
