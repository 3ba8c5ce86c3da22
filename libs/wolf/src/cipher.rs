//! Encrypts a lobby's recipe for its row.

use holdfast_protocol::{
    SessionId,
    wolf::{Fault, FaultCode},
};
use holdfast_settings::{self as settings, Settings};
use holdfast_vault::{Purpose, Vault};

use crate::Recipe;

pub struct RecipeCipher(Vault);

impl RecipeCipher {
    pub fn new(settings: &Settings) -> Result<Self, settings::Error> {
        Vault::new(settings, Purpose::LobbyRecipe).map(Self)
    }

    pub fn seal(&self, session: SessionId, recipe: &Recipe) -> Result<Vec<u8>, Fault> {
        self.0.seal(session, recipe).map_err(fault)
    }

    pub fn open(&self, session: SessionId, sealed: &[u8]) -> Result<Recipe, Fault> {
        self.0.open(session, sealed).map_err(fault)
    }
}

fn fault(error: holdfast_vault::Error) -> Fault {
    Fault::new(FaultCode::WrongKey, format!("the lobby's PIN {error}"))
}
