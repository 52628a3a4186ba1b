//! What holds on a plain store holds on others too. `Site::start` goes by these modules' names.
#![expect(clippy::duplicate_mod)]

#[path = "."]
mod secured {
    mod exact;
    mod kills;
    mod outages;
    mod restarts;
    mod rotation;
    mod sharing;

    #[tokio::test]
    async fn they_do_run_over_tls() {
        let site = crate::rig::Site::start().await;
        assert_eq!(site.store.setting("port"), "0");
    }
}

#[path = "."]
mod replicated {
    mod exact;
    mod kills;
    mod sharing;

    #[tokio::test]
    async fn they_do_run_with_a_replica() {
        let site = crate::rig::Site::start().await;
        assert_eq!(site.store.info("connected_slaves"), "1");
    }
}
